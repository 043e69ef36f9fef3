//! Input files, output files, printing and the shell, through the binary.

mod differences;
mod messy;
mod other_programs;
mod outputs;
mod random_tables;
#[cfg(unix)]
mod shell;

use crate::cluster::Process;
use crate::support::Workspace;

/// Starts statements whose results are printed as CSV.
fn sql(home: &Workspace, sql: &str) -> Process {
    home.start(&["sql", "--format", "csv", "-c", sql])
}
