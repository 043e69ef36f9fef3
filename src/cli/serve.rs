//! `dgp serve`.

use super::arguments::{Global, ServeArgs};
use super::commands::Console;
use super::signals::until_stopped;
use crate::server::{Gate, Server};
use crate::sql::{Access, Script};
use crate::storage::Location;
use crate::{Error, Result, Session};

pub(super) async fn run(arguments: ServeArgs, global: &Global, stack_bytes: usize) -> Result<()> {
    let password = match std::env::var("DGP_PASSWORD") {
        Ok(password) if !password.is_empty() => Some(password),
        Err(std::env::VarError::NotPresent) => None,
        _ => return Err(Error::input("DGP_PASSWORD is empty or not UTF-8; give it a value, or unset it")),
    };
    let gate = Gate::new(password.as_deref(), global.tls_cert.as_deref().zip(global.tls_key.as_deref()))?;
    let server = Server::bind(&arguments.host, arguments.port, gate).await?;

    let mut session = Session::open(global.session_options()).await?;
    session.read_types_as_postgresql();
    let mut roots = vec![Location::parse(".")?, session.warehouse.location.clone()];
    roots.extend(prefixes("--allow", &arguments.allow)?);
    let readable = prefixes("--allow-read", &arguments.allow_read)?;
    let mut unwritable = readable.clone();
    unwritable.push(session.kept_tables_folder());
    unwritable.extend(arguments.init.as_deref().map(Location::parse).transpose()?);
    unwritable.extend(global.tls_cert.as_deref().map(Location::local).transpose()?);
    let private_key = global.tls_key.as_deref().map(Location::local).transpose()?;
    // The operator's own script may train, even if clients may not.
    session.access = Access { roots: Some(roots), private_key, readable, unwritable, ..Access::default() };
    let prepare = async {
        if let Some(file) = &arguments.init {
            initialise(Console { session: &session, format: global.format }, file).await?;
        }
        session.share_tables(arguments.keep_tables).await
    };
    if let Err(error) = until_stopped(prepare).await {
        session.close().await;
        return Err(error);
    }
    session.access.read_only = arguments.read_only;

    let stop = async { drop(until_stopped(std::future::pending::<Result<()>>()).await) };
    server.run(session, arguments.max_connections.into(), stack_bytes, stop).await
}

fn prefixes(flag: &str, given: &[String]) -> Result<Vec<Location>> {
    let parse = |prefix: &String| {
        let location = Location::parse(prefix).map_err(|error| error.context(flag))?;
        if location.local_path().is_some_and(|path| !path.exists()) {
            log::warn!("{flag}: {location} does not exist; check its spelling");
        }
        Ok(location)
    };
    given.iter().map(parse).collect()
}

async fn initialise(console: Console<'_>, file: &str) -> Result<()> {
    let text = console.read_sql(file).await?;
    let parse = || Script::new(&text)?.with_declared_parameters()?.statements();
    for statement in parse().map_err(|error| error.context(file))? {
        let place = format!("{file}, line {}", statement.line);
        let work = async { console.show(console.session.execute(statement).await?).await };
        work.await.map_err(|error| error.context(place))?;
    }
    Ok(())
}
