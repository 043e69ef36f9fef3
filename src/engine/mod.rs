//! Runs physical plans, embedded or on Ballista.
