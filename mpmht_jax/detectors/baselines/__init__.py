"""The usual rivals, and the searches behind them."""
