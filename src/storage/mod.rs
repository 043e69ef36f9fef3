//! Paths and URLs, and the object stores behind them.
