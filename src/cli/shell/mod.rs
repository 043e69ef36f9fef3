//! The interactive shell of `dgp sql`.

mod command;
mod completion;
mod prompt;

use std::time::Instant;

use self::command::Command;
use self::completion::Names;
use self::prompt::{Entry, Prompt};
use super::commands::Console;
use super::signals::{exit_code, terminated, until_stopped};
use crate::files::counted;
use crate::sql::{Reply, parse_script};
use crate::{Error, ErrorKind, Result};

/// The exit code after SIGTERM, which ends the shell too.
const TERMINATED: u8 = 143;
const HELP: &str = r"End a statement with a semicolon. Tab completes names, and paths inside quotes.
Up and Ctrl-R go through the history. Ctrl-C cancels a query or clears the line.

  SELECT * FROM 'sales.csv' LIMIT 5;
  CREATE MODEL prices OPTIONS (target = 'price') AS SELECT * FROM 'sales.csv';
  SELECT * FROM predict(prices, 'homes.csv');
  SELECT * FROM evaluate(prices, 'holdout.csv');
  SHOW MODELS;

  \format table|csv|json   how results are printed
  \?                       this help
  \q                       leave (or Ctrl-D)";

/// Reads and runs statements until the user leaves. A failed or cancelled statement does not end it.
pub(super) async fn run(mut console: Console<'_>) -> Result<()> {
    log::info!(
        "dgp {}. End statements with a semicolon; \\? is help and \\q leaves.",
        env!("CARGO_PKG_VERSION")
    );
    let names = Names::default();
    let mut prompt = Prompt::new(names.clone());
    loop {
        // On an object store the names take a while, and the prompt should not wait for them.
        let refresh = async {
            names.replace(console.session.names_for_completion().await);
            std::future::pending().await
        };
        let entry = tokio::select! {
            entry = prompt.read() => entry?,
            never = refresh => never,
            () = terminated() => return Err(Error::new(ErrorKind::Cancelled, "terminated")),
        };
        let text = match entry {
            Entry::Text(text) => text,
            Entry::Cleared => continue,
            Entry::End => return Ok(()),
        };
        match Command::parse(&text) {
            Some(Command::Quit) => return Ok(()),
            Some(Command::Help) => eprintln!("{HELP}"),
            Some(Command::Format(format)) => console.format = format,
            Some(Command::Unknown) => log::error!("`{}` is not a command; \\? lists them", text.trim()),
            None => match until_stopped(execute(console, &text, &names)).await {
                Ok(()) => {}
                Err(error) if exit_code() == TERMINATED => return Err(error),
                Err(error) if error.kind() == ErrorKind::Cancelled => log::info!("\ncancelled"),
                Err(error) => log::error!("{error}"),
            },
        }
    }
}

async fn execute(console: Console<'_>, text: &str, names: &Names) -> Result<()> {
    for statement in parse_script(text)? {
        let start = Instant::now();
        let reply = console.session.execute(statement).await?;
        if let Reply::Rows(rows) = &reply {
            names.remember_columns(&rows.schema());
        }
        let outcome = console.show(reply).await?.map_or("done".into(), |rows| counted(rows, "row"));
        log::info!("{outcome} in {:.3} s", start.elapsed().as_secs_f64());
    }
    Ok(())
}
