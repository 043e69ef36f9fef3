//! Clusters and object stores: real processes and a real S3 server, all on loopback.

mod driver;
mod faults;
mod harness;
mod interruptions;
mod object_storage;
mod process;
mod s3_server;
mod same_results;
mod security;

pub use harness::Cluster;
pub use process::{Environment, Process, wait_until};
pub use s3_server::{Fault, Request, S3Server, files_below};
