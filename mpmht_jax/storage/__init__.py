"""What every stored file shares: atomic writes, format versions and configuration records."""
