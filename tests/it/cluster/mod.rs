//! Real schedulers, executors and S3 servers on loopback.
