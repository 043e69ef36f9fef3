//! `dgp scheduler` and `dgp executor`.

use std::path::PathBuf;

use clap::Args;

use crate::engine::{self, EngineOptions, Extensions, Listen};
use crate::error::Result;

#[derive(Args, Debug)]
pub(super) struct SchedulerArgs {
    /// The port to listen on; 0 picks a free one
    #[arg(long, default_value_t = Listen::SCHEDULER_PORT)]
    port: u16,

    #[command(flatten)]
    interface: Interface,
}

#[derive(Args, Debug)]
pub(super) struct ExecutorArgs {
    /// The port to listen on; 0 picks a free one
    #[arg(long, default_value_t = 0)]
    port: u16,

    #[command(flatten)]
    interface: Interface,

    /// The name or address at which other machines reach this one [default: --host, or the host name]
    #[arg(long, value_name = "HOST", env = "DGP_EXTERNAL_HOST")]
    external_host: Option<String>,

    /// Where to keep shuffle and spill files [default: the temporary folder]
    #[arg(long, value_name = "FOLDER", env = "DGP_WORK_DIR")]
    work_dir: Option<PathBuf>,
}

#[derive(Args, Debug)]
struct Interface {
    /// The address to listen on; any but loopback needs the --tls options or --insecure
    #[arg(long, alias = "bind", value_name = "ADDRESS", default_value = "127.0.0.1")]
    host: String,

    /// Listen beyond loopback without TLS, so that anyone who reaches the port can use the cluster's data
    #[arg(long)]
    insecure: bool,

    /// Also serve /healthz, /readyz and Prometheus' /metrics on this port, in plain HTTP; 0 picks a free one
    #[arg(long, value_name = "PORT", env = "DGP_METRICS_PORT")]
    metrics_port: Option<u16>,
}

impl Interface {
    fn at(self, port: u16) -> Listen {
        Listen { host: self.host, port, insecure: self.insecure, metrics_port: self.metrics_port }
    }
}

pub(super) async fn scheduler(
    args: SchedulerArgs,
    options: EngineOptions,
    extensions: Extensions,
) -> Result<()> {
    engine::run_scheduler(args.interface.at(args.port), options, extensions).await
}

pub(super) async fn executor(
    args: ExecutorArgs,
    options: EngineOptions,
    extensions: Extensions,
) -> Result<()> {
    engine::run_executor(args.interface.at(args.port), args.external_host, args.work_dir, options, extensions)
        .await
}
