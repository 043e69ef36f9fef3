//! The extended protocol: statements are prepared, bound to values as portals, described and executed.

use std::collections::HashMap;

use bytes::Buf;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::sql::sqlparser::tokenizer::Token;
use pgwire::api::Type;
use pgwire::api::results::FieldFormat;
use pgwire::messages::data::{NoData, ParameterDescription};
use pgwire::messages::extendedquery::{BindComplete, CloseComplete, ParseComplete};

use super::command::Command;
use super::connection::{Connection, Outcome};
use super::failure::{Answer, Failure};
use super::inference::{Trial, may_need_a_type, readings};
use super::parameters::position;
use super::rows::{Formats, row_description};
use super::wire::Body;
use super::{dialect, drivers, parameters};
use crate::sql::{MOST_BYTES, Script};

/// Prepared statements that one connection may keep, and portals too.
const MOST_KEPT: usize = 1000;

#[derive(Clone)]
pub(super) struct Prepared {
    script: Script,
    /// One for each parameter; `UNKNOWN` where the client did not say.
    types: Vec<Type>,
}

pub(super) struct Portal {
    /// Until it is started.
    command: Option<Command>,
    pub(super) outcome: Outcome,
    formats: Formats,
    /// Whether it outlives its transaction.
    pub(super) is_held: bool,
}

impl Portal {
    pub(super) fn cursor(outcome: Outcome, is_held: bool) -> Self {
        Self { command: None, outcome, formats: Formats::default(), is_held }
    }
}

impl Prepared {
    fn with(&self, values: &[Vec<Token>]) -> Answer<Command> {
        Ok(Command::parse_all(self.bound(values)?)?.pop().unwrap_or(Command::Empty))
    }

    /// Fails if the values, counted at each use, are too long.
    fn bound(&self, values: &[Vec<Token>]) -> Answer<Script> {
        let sizes: Vec<usize> =
            values.iter().map(|value| value.iter().map(|token| token.to_string().len()).sum()).collect();
        let mut bytes = 0;
        let bound = self.script.clone().bind(|name| {
            bytes += sizes.get(position(name)?)?;
            (bytes <= 2 * MOST_BYTES).then_some(&values[position(name)?]).cloned()
        });
        if bytes > 2 * MOST_BYTES {
            return Err(Failure::new(
                "54000",
                "with its parameters the statement is too long; put them in a file",
            ));
        }
        Ok(bound)
    }
}

/// Keeps `item` under a new name. The unnamed one is simply replaced.
pub(super) fn keep<T>(kept: &mut HashMap<String, T>, name: String, item: T, duplicate: &str) -> Answer<()> {
    if !name.is_empty() && kept.contains_key(&name) {
        return Err(Failure::new(
            duplicate,
            format!("`{name}` exists already; close it, or use another name"),
        ));
    }
    if !name.is_empty() && kept.len() >= MOST_KEPT {
        let message =
            format!("a connection can keep {MOST_KEPT} prepared statements and as many cursors; close some");
        return Err(Failure::new("54000", message));
    }
    kept.insert(name, item);
    Ok(())
}

pub(super) fn no_portal(name: &str) -> Failure {
    Failure::new("34000", format!("there is no cursor `{name}`; one lasts until its transaction ends"))
}

impl Connection<'_> {
    pub(super) fn parse(&mut self, mut body: Body) -> Answer<()> {
        let (name, text) = (body.text()?, body.text()?);
        let stand_in = drivers::stand_in(&text);
        let script = Script::new(stand_in.as_ref().map_or(&text, |(sql, _)| sql))?;
        let mut types =
            body.list(|body| Ok(Type::from_oid(body.0.try_get_u32()?).unwrap_or(Type::UNKNOWN)))?;
        if let Some((_, own)) = stand_in {
            types = own;
        }
        let count_parameters = |name: &str| {
            types.resize(types.len().max(position(name)? + 1), Type::UNKNOWN);
            None
        };
        if script.clone().bind(count_parameters).into_tokens().len() > 1 {
            return Err(Failure::syntax("a prepared statement, or one with parameters, must be sent alone"));
        }
        keep(&mut self.prepared, name, Prepared { script, types }, "42P05")?;
        self.outbox.put(ParseComplete::new())
    }

    fn statement(&self, name: &str) -> Answer<&Prepared> {
        self.prepared
            .get(name)
            .ok_or_else(|| Failure::new("26000", format!("there is no prepared statement `{name}`")))
    }

    pub(super) async fn bind(&mut self, mut body: Body) -> Answer<()> {
        let (name, prepared) = (body.text()?, self.statement(&body.text()?)?);
        let (given_as, values) = (Formats::read(&mut body)?, body.list(Body::value)?);
        if values.len() != prepared.types.len() {
            let (wanted, given) = (prepared.types.len(), values.len());
            return Err(Failure::protocol(format!(
                "the statement takes {wanted} parameters, but got {given}"
            )));
        }
        let (mut literals, mut open) = (Vec::new(), Vec::new());
        for (at, (value, kind)) in values.iter().zip(&prepared.types).enumerate() {
            let literal = parameters::literal(kind, value.clone(), given_as.of(at)? == FieldFormat::Binary);
            literals.push(literal.map_err(|failure| Failure {
                message: format!("parameter ${}: {}", at + 1, failure.message),
                ..failure
            })?);
            open.extend(
                (*kind == Type::UNKNOWN && value.as_deref().is_some_and(may_need_a_type)).then_some(at),
            );
        }
        if !open.is_empty() {
            // Each trial repeats the values too, so their limit comes first.
            prepared.bound(&literals)?;
            let trial =
                Trial { session: &self.session, script: &prepared.script, literals: literals.clone() };
            for (at, kind) in Box::pin(trial.infer(open)).await {
                let read = |kind: &Type| parameters::literal(kind, values[at].clone(), false).ok();
                if let Some(literal) = readings(&kind).iter().find_map(read) {
                    literals[at] = literal;
                }
            }
        }
        let (command, formats) = (Some(prepared.with(&literals)?), Formats::read(&mut body)?);
        keep(
            &mut self.portals,
            name,
            Portal { command, outcome: Outcome::Nothing, formats, is_held: false },
            "42P03",
        )?;
        self.outbox.put(BindComplete::new())
    }

    pub(super) async fn describe(&mut self, mut body: Body) -> Answer<()> {
        let (is_statement, name) = (body.0.try_get_u8()? == b'S', body.text()?);
        let (columns, formats) = if is_statement {
            (self.describe_statement(name).await?, Formats::default())
        } else {
            self.describe_portal(name).await?
        };
        match columns {
            Some(columns) => self.outbox.put(row_description(&columns, &formats)?),
            None => self.outbox.put(NoData::new()),
        }
    }

    /// Settles the parameters' types, and finds the columns by planning with examples of them.
    async fn describe_statement(&mut self, name: String) -> Answer<Option<SchemaRef>> {
        let mut prepared = self.statement(&name)?.clone();
        let examples = |types: &[Type]| -> Vec<_> { types.iter().map(parameters::example).collect() };
        let open: Vec<_> =
            (0..prepared.types.len()).filter(|&at| prepared.types[at] == Type::UNKNOWN).collect();
        if !open.is_empty() {
            // A parameter whose type cannot be inferred is text.
            open.iter().for_each(|&at| prepared.types[at] = Type::TEXT);
            let trial = Trial {
                session: &self.session,
                script: &prepared.script,
                literals: examples(&prepared.types),
            };
            for (at, kind) in Box::pin(trial.infer(open)).await {
                prepared.types[at] = kind;
            }
        }
        let columns = match prepared.with(&examples(&prepared.types)) {
            Ok(command) => self.columns(&command).await?,
            // Examples need not be valid options for training; the real values are checked when bound.
            Err(failure) if !prepared.types.is_empty() && failure.code == "22023" => None,
            Err(failure) => return Err(failure),
        };
        self.outbox.put(ParameterDescription::new(prepared.types.iter().map(Type::oid).collect()))?;
        self.prepared.insert(name, prepared);
        Ok(columns)
    }

    async fn describe_portal(&mut self, name: String) -> Answer<(Option<SchemaRef>, Formats)> {
        let mut portal = self.portals.remove(&name).ok_or_else(|| no_portal(&name))?;
        // A query is started now, so that its files are read and it is planned only once.
        if let Some(query) = portal.command.take_if(|command| command.is_query()) {
            portal.outcome = self.run(query).await?;
        }
        let columns = match (&portal.command, &portal.outcome) {
            // Of the statements with effects, only this one gives rows, so the others need no plan yet.
            (Some(Command::Sql(statement)), _) if statement.command != "PROMOTE MODEL" => None,
            (Some(command), _) => self.columns(command).await?,
            (None, Outcome::Rows(rows)) => Some(rows.schema()),
            (None, _) => None,
        };
        let formats = portal.formats.clone();
        self.portals.insert(name, portal);
        Ok((columns, formats))
    }

    pub(super) async fn columns(&mut self, command: &Command) -> Answer<Option<SchemaRef>> {
        match command {
            Command::Empty | Command::Transfer(_) => Ok(None),
            Command::Control(control) => self.control_columns(control),
            Command::Catalogue(query) => {
                let answer = self.catalogue.answer(*query.clone(), &self.session, &self.settings);
                Ok(Some(Box::pin(answer).await?.schema()))
            }
            Command::Sql(statement) => {
                let mut statement = statement.clone();
                dialect::adapt_statement(&mut statement, &self.settings);
                Ok(self.session.describe(&statement).await?)
            }
        }
    }

    pub(super) async fn execute(&mut self, mut body: Body) -> Answer<()> {
        let (name, most) = (body.text()?, usize::try_from(body.0.try_get_i32()?));
        // Out of the map while it runs, so that a cancellation drops it and its work.
        let mut portal = self.portals.remove(&name).ok_or_else(|| no_portal(&name))?;
        match portal.command.take() {
            Some(command) => portal.outcome = self.run(command).await?,
            None => self.check_transaction()?,
        }
        let most = most.ok().filter(|most| *most > 0).unwrap_or(usize::MAX);
        self.send(&mut portal.outcome, &portal.formats, most).await?;
        self.portals.insert(name, portal);
        Ok(())
    }

    pub(super) fn close(&mut self, mut body: Body) -> Answer<()> {
        match (body.0.try_get_u8()?, body.text()?) {
            (b'S', name) => drop(self.prepared.remove(&name)),
            (_, name) => drop(self.portals.remove(&name)),
        }
        self.outbox.put(CloseComplete::new())
    }
}
