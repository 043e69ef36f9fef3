//! Clusters and object stores: real processes and a real S3 server, all on loopback.

mod bad_executors;
mod driver;
mod faults;
mod folders;
mod harness;
mod interruptions;
mod link;
mod object_storage;
mod operators;
mod process;
mod s3_server;
mod same_results;
mod security;
mod store_faults;
mod sweep;

pub use harness::Cluster;
pub use process::{Environment, Process, wait_until};
pub use s3_server::{Fault, Request, S3Server, files_below};
