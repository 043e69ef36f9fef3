//! The command line. Every command that touches data is a SQL statement with bound values.

mod arguments;
mod cluster;
mod commands;
mod logging;
mod pipeline;
mod print;
mod serve;
mod shell;
mod signals;

use std::io::{IsTerminal, Write};
use std::process::ExitCode;

pub(crate) use arguments::parse_size;
use arguments::{Cli, Command, SqlArgs};
use clap::{CommandFactory, Parser};
use commands::Console;
pub(crate) use logging::start_unseen;

use crate::extensions::extensions;
use crate::{ErrorKind, Result, Session};

/// Planning recurses through a statement, whose depth has limits to match.
pub(crate) const STACK_BYTES: usize = 256 << 20;

/// Runs `dgp` with the process's arguments.
pub fn main() -> ExitCode {
    run_program(std::env::args_os()).into()
}

/// Runs `dgp` with these arguments, of which the first is its name, and returns its exit code.
pub fn run_program(arguments: impl IntoIterator<Item = std::ffi::OsString>) -> u8 {
    let cli = Cli::parse_from(arguments);
    let is_cluster_server = matches!(cli.command, Command::Scheduler(_) | Command::Executor(_));
    logging::start(cli.global.log_format, cli.global.quiet, is_cluster_server);
    // The usual soft limit of 1,024 suits programs that call `select`; a shuffle opens far more files.
    rlimit::increase_nofile_limit(1 << 20).ok();
    let work = move || {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .enable_all()
            .thread_stack_size(STACK_BYTES)
            .build()?;
        let outcome = runtime.block_on(run(cli));
        // After a signal, work on other threads may not have noticed yet.
        runtime.shutdown_background();
        outcome
    };
    let outcome = match std::thread::Builder::new().stack_size(STACK_BYTES).spawn(work) {
        Ok(thread) => thread.join().unwrap_or_else(|_| {
            Err(crate::Error::failed("dgp stopped on a bug of its own; please report it"))
        }),
        Err(error) => Err(error.into()),
    };
    let Err(error) = outcome else { return 0 };
    log::error!("{error}");
    match error.kind() {
        ErrorKind::Failed | ErrorKind::Denied => 1,
        ErrorKind::Input | ErrorKind::Syntax | ErrorKind::NotFound => 2,
        ErrorKind::Assertion => 3,
        ErrorKind::Cancelled => signals::exit_code(),
    }
}

async fn run(Cli { command, global }: Cli) -> Result<()> {
    let options = global.session_options();
    let mut generated = Vec::new();
    match command {
        Command::Serve(arguments) => return serve::run(arguments, &global, STACK_BYTES).await,
        _ if global.tls_cert.is_some() && options.engine.tls.is_none() => {
            return Err(crate::Error::input("a cluster's TLS is mutual, so --tls-cert needs --tls-ca too"));
        }
        Command::Scheduler(arguments) => {
            return cluster::scheduler(arguments, options.engine, extensions()).await;
        }
        Command::Executor(arguments) => {
            return cluster::executor(arguments, options.engine, extensions()).await;
        }
        Command::Completions { shell } => {
            clap_complete::generate(shell, &mut Cli::command(), "dgp", &mut generated)
        }
        Command::Man => write_man_page(&mut generated)?,
        command => {
            let mut session = Session::open(options).await?;
            session.standard_input = Some(Default::default());
            session.skips_unchanged = matches!(&command, Command::Run(run) if !run.force);
            let outcome = with_session(Console { session: &session, format: global.format }, command).await;
            session.close().await;
            return outcome;
        }
    }
    // A reader that stops early is no failure.
    std::io::stdout().write_all(&generated).ok();
    Ok(())
}

async fn with_session(console: Console<'_>, command: Command) -> Result<()> {
    use signals::until_stopped;
    match command {
        Command::Train(arguments) => until_stopped(console.train(*arguments)).await,
        Command::Predict(arguments) => until_stopped(console.predict(arguments)).await,
        Command::Forecast(arguments) => until_stopped(console.forecast(arguments)).await,
        Command::Evaluate(arguments) => until_stopped(console.evaluate(arguments)).await,
        Command::Validate(arguments) => until_stopped(console.validate(*arguments)).await,
        Command::Models(command) => until_stopped(console.models(command)).await,
        Command::Sql(SqlArgs { command: None, file: None }) if std::io::stdin().is_terminal() => {
            shell::run(console).await
        }
        Command::Sql(arguments) => until_stopped(console.sql(arguments)).await,
        Command::Run(arguments) => pipeline::run(console, arguments).await,
        Command::Serve(_)
        | Command::Scheduler(_)
        | Command::Executor(_)
        | Command::Completions { .. }
        | Command::Man => {
            unreachable!("needs no session")
        }
    }
}

/// One page, with each command's own options after the common ones.
fn write_man_page(out: &mut Vec<u8>) -> Result<()> {
    let (root, mut common) = (Cli::command(), Vec::new());
    clap_mangen::Man::new(root.clone()).render(&mut common)?;
    // The commands are listed as if each had a page of its own.
    for line in String::from_utf8_lossy(&common).lines() {
        match line.strip_prefix("dgp\\-").and_then(|page| page.strip_suffix("(1)")) {
            Some(command) => writeln!(out, "dgp {command}")?,
            None => writeln!(out, "{}", line.replace(".SH EXTRA", ".SH NOTES"))?,
        }
    }
    let nested = root.get_subcommands().flat_map(|command| {
        let children = command
            .get_subcommands()
            .map(|child| (format!("{} {}", command.get_name(), child.get_name()), child));
        [(command.get_name().to_string(), command)].into_iter().chain(children)
    });
    for (name, command) in nested.filter(|(_, command)| command.get_arguments().next().is_some()) {
        let mut options = Vec::new();
        clap_mangen::Man::new(command.clone()).render_options_section(&mut options)?;
        out.extend(
            String::from_utf8_lossy(&options)
                .replace(".SH OPTIONS", &format!(".SH \"DGP {}\"", name.to_uppercase()))
                .into_bytes(),
        );
    }
    Ok(())
}
