//! `dgp run`: a SQL file with parameters, checked as a whole before it starts, and recorded.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use chrono::{DateTime, Utc};
use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use serde::Serialize;

use super::arguments::RunArgs;
use super::commands::Console;
use super::signals::until_stopped;
use crate::sql::{Effects, Footprint, Script, Statement};
use crate::storage::Location;
use crate::{Error, ErrorKind, Result};

/// Parameters whose names hold one of these are kept out of records and messages.
const SECRET_NAMES: [&str; 6] = ["secret", "token", "password", "passwd", "credential", "key"];

#[derive(Serialize)]
struct RunRecord {
    pipeline: String,
    parameters: BTreeMap<String, String>,
    dgp_version: &'static str,
    started: DateTime<Utc>,
    seconds: f64,
    /// A run that is killed stays `running`.
    outcome: &'static str,
    error: Option<String>,
    statements: Vec<StatementRecord>,
}

/// Holds a statement's kind and effects but not its text, which could hold anything.
#[derive(Serialize)]
struct StatementRecord {
    line: u64,
    statement: String,
    seconds: f64,
    rows: Option<u64>,
    outcome: &'static str,
    #[serde(flatten)]
    effects: Effects,
}

fn outcome_name<T>(outcome: &Result<T>) -> &'static str {
    match outcome.as_ref().map_err(Error::kind) {
        Ok(_) => "succeeded",
        Err(ErrorKind::Assertion) => "assertion_failed",
        Err(ErrorKind::Cancelled) => "cancelled",
        Err(_) => "failed",
    }
}

pub(super) async fn run(console: Console<'_>, arguments: RunArgs) -> Result<()> {
    let parameters = parse_parameters(&arguments.parameters)?;
    let is_secret = |name: &str, value: &str| {
        SECRET_NAMES.iter().any(|word| name.to_lowercase().contains(word))
            || value.contains("://") && value.contains('@')
    };
    super::logging::hide(
        parameters
            .iter()
            .filter(|(name, value)| is_secret(name, value))
            .map(|(_, value)| value.clone())
            .collect(),
    );

    let (text, pipeline) = (console.read_sql(&arguments.pipeline).await?, arguments.pipeline);
    let parse = || Script::new(&text)?.with_parameters(&parameters)?.statements();
    let statements = parse().map_err(|error| error.context(&pipeline))?;
    let footprints = statements.iter().map(|statement| {
        statement.footprint().map_err(|error| error.context(format!("{pipeline}, line {}", statement.line)))
    });
    let footprints = footprints.collect::<Result<Vec<_>>>()?;
    if arguments.dry_run {
        return console.show(listing(&statements, &footprints)?.into()).await.map(drop);
    }

    let (start, started) = (Instant::now(), Utc::now());
    let name = format!("_runs/{}-{:08x}.json", started.format("%Y%m%dT%H%M%S%.3fZ"), rand::random::<u32>());
    let file = console.session.warehouse.location.join(&name);
    let shown = |(name, value): (String, String)| {
        if is_secret(&name, &value) { (name, "***".into()) } else { (name, value) }
    };
    let mut record = RunRecord {
        pipeline,
        parameters: parameters.into_iter().map(shown).collect(),
        dgp_version: env!("CARGO_PKG_VERSION"),
        started,
        seconds: 0.0,
        outcome: "running",
        error: None,
        statements: Vec::new(),
    };
    record.save(console, &file).await?;
    let outcome = record.follow(console, statements).await;
    (record.seconds, record.outcome) = (start.elapsed().as_secs_f64(), outcome_name(&outcome));
    record.error = outcome.as_ref().err().map(Error::to_string);
    let saved = record.save(console, &file).await;
    if saved.is_ok() {
        log::info!("the run's record is {file}");
    }
    outcome.and(saved)
}

impl RunRecord {
    async fn follow(&mut self, console: Console<'_>, statements: Vec<Statement>) -> Result<()> {
        for statement in statements {
            let (line, command, start, mut effects) =
                (statement.line, statement.command.clone(), Instant::now(), Effects::default());
            let work = async {
                console.show(console.session.execute_recording(statement, &mut effects).await?).await
            };
            let outcome = until_stopped(work).await;
            let (seconds, rows) = (start.elapsed().as_secs_f64(), outcome.as_ref().ok().copied().flatten());
            log::info!(
                "line {line}: {command} {} in {seconds:.2} s",
                outcome_name(&outcome).replace('_', " ")
            );
            self.statements.push(StatementRecord {
                line,
                statement: command,
                seconds,
                rows,
                outcome: outcome_name(&outcome),
                effects,
            });
            outcome.map_err(|error| error.context(format!("{}, line {line}", self.pipeline)))?;
        }
        Ok(())
    }

    async fn save(&self, console: Console<'_>, file: &Location) -> Result<()> {
        fn hide_secrets(value: &mut serde_json::Value) {
            match value {
                serde_json::Value::String(text) => *text = super::logging::without_secrets(text),
                serde_json::Value::Array(items) => items.iter_mut().for_each(hide_secrets),
                serde_json::Value::Object(fields) => fields.values_mut().for_each(hide_secrets),
                _ => {}
            }
        }
        let mut json = serde_json::to_value(self)?;
        hide_secrets(&mut json);
        let written =
            file.write(console.session.engine.runtime(), serde_json::to_vec_pretty(&json)?.into()).await;
        written.map_err(|error| error.context("could not write the run's record"))
    }
}

fn parse_parameters(given: &[String]) -> Result<BTreeMap<String, String>> {
    let mut parameters = BTreeMap::new();
    for parameter in given {
        let (name, value) =
            parameter.split_once('=').ok_or_else(|| Error::input("--param takes NAME=VALUE"))?;
        if parameters.insert(name.to_string(), value.to_string()).is_some() {
            return Err(Error::input(format!("--param {name} is given twice")));
        }
    }
    Ok(parameters)
}

/// A row for each thing that a statement would read or write.
fn listing(statements: &[Statement], footprints: &[Footprint]) -> Result<RecordBatch> {
    let mut rows = Vec::new();
    for (statement, footprint) in statements.iter().zip(footprints) {
        rows.extend(footprint.reads.iter().map(|object| (statement, "read", object)));
        rows.extend(footprint.writes.iter().map(|object| (statement, "write", object)));
    }
    Ok(RecordBatch::try_from_iter([
        (
            "line",
            Arc::new(Int64Array::from_iter_values(rows.iter().map(|row| row.0.line as i64))) as ArrayRef,
        ),
        ("statement", Arc::new(StringArray::from_iter_values(rows.iter().map(|row| &row.0.command)))),
        ("access", Arc::new(StringArray::from_iter_values(rows.iter().map(|row| row.1)))),
        (
            "object",
            Arc::new(StringArray::from_iter_values(
                rows.iter().map(|row| super::logging::without_secrets(row.2)),
            )),
        ),
    ])?)
}
