"""The turbo code of LTE (3GPP TS 36.212, clauses 5.1.3.2 and 5.1.4.1)."""
