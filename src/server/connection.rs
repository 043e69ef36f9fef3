//! One client's requests, answered in order.

use std::collections::HashMap;
use std::panic::AssertUnwindSafe;

use futures::FutureExt;
use pgwire::messages::extendedquery::PortalSuspended;
use pgwire::messages::response::{CommandComplete, EmptyQueryResponse, ReadyForQuery, TransactionStatus};
use pgwire::messages::startup::{Authentication, BackendKeyData, SecretKey};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::cancel::Ticket;
use super::catalogue::Catalogue;
use super::command::Command;
use super::extended::{Portal, Prepared};
use super::failure::{Answer, Failure};
use super::login::Client;
use super::rows::{Formats, Rows, row_description};
use super::settings::{READ_ONLY, Settings};
use super::wire::{Body, Outbox, Request, read_requests};
use super::{Shared, dialect};
use crate::Session;
use crate::notes::Notes;
use crate::sql::{Effects, Reply, Script, Statement};

/// How many requests are read ahead of the one being answered.
const READ_AHEAD: usize = 16;

pub(super) struct Connection<'a> {
    pub(super) shared: &'a Shared,
    pub(super) session: Session,
    pub(super) inbox: mpsc::Receiver<Request>,
    pub(super) outbox: &'a mut Outbox,
    pub(super) settings: Settings,
    pub(super) catalogue: Catalogue,
    pub(super) prepared: HashMap<String, Prepared>,
    /// Cursors are among these.
    pub(super) portals: HashMap<String, Portal>,
    pub(super) transaction: TransactionStatus,
    /// Whether the open transaction did something that a rollback would be expected to undo.
    pub(super) has_changed: bool,
}

/// What a command gives.
pub(super) enum Outcome {
    /// The text held no statement.
    Nothing,
    /// The tag that reports it, such as `COPY 12`.
    Done(String),
    Rows(Rows),
}

/// Returns when the client has left or the server stops. Either drops whatever was running.
pub(super) async fn serve(shared: &Shared, Client { reader, mut outbox, options }: Client) {
    let (sender, inbox) = mpsc::channel(READ_AHEAD);
    let reading = AbortOnDropHandle::new(tokio::spawn(read_requests(reader, sender)));
    let answering = async {
        let session = shared.template.fork(shared.query_threads.clone()).await?;
        let connection = Connection {
            shared,
            settings: Settings::new(&session, &options),
            session,
            inbox,
            outbox: &mut outbox,
            catalogue: Catalogue::default(),
            prepared: HashMap::new(),
            portals: HashMap::new(),
            transaction: TransactionStatus::Idle,
            has_changed: false,
        };
        connection.answer_all(shared.tickets.issue()).await
    };
    let outcome = tokio::select! {
        biased;
        () = shared.stopping.cancelled() => Err(Failure::new("57P01", "the server is stopping")),
        outcome = Notes::default().gather(Box::pin(answering)) => outcome,
        outcome = reading => outcome.unwrap_or(Ok(())),
    };
    if let Some(failure) = outcome.err().filter(|failure| !failure.is_hang_up()) {
        outbox.close(&failure).await;
    }
}

impl Connection<'_> {
    async fn answer_all(mut self, ticket: Ticket<'_>) -> Answer<()> {
        self.outbox.put(Authentication::Ok)?;
        self.settings.report_all(self.outbox)?;
        self.outbox.put(BackendKeyData::new(ticket.id, SecretKey::I32(ticket.secret)))?;
        self.ready().await?;
        let (mut work, mut awaits_sync) = (None, false);
        while let Some(Request { tag, body }) = self.inbox.recv().await {
            match tag {
                b'X' => break,
                b'S' => awaits_sync = false,
                _ if awaits_sync => continue,
                // The rest of a `COPY` that has failed.
                b'd' | b'c' | b'f' => {}
                b'H' => self.outbox.flush().await?,
                b'Q' | b'P' | b'B' | b'D' | b'E' | b'C' => {
                    match self
                        .answer_unless_stopped(tag, body, work.get_or_insert_with(|| ticket.renew()))
                        .await
                    {
                        Ok(()) => self.outbox.flush_if_full().await?,
                        Err(failure) if failure.is_hang_up() => return Err(failure),
                        Err(failure) => {
                            self.fail(&failure).await?;
                            awaits_sync = tag != b'Q';
                        }
                    }
                }
                _ => return Err(Failure::protocol(format!("unexpected message `{}`", tag.escape_ascii()))),
            }
            if matches!(tag, b'Q' | b'S') {
                work = None;
                self.ready().await?;
            }
        }
        Ok(())
    }

    async fn answer_unless_stopped(
        &mut self,
        tag: u8,
        body: Answer<Body>,
        work: &CancellationToken,
    ) -> Answer<()> {
        let limit = self.settings.statement_timeout();
        tokio::select! {
            biased;
            () = work.cancelled() => Err(Failure::new("57014", "canceling statement due to user request")),
            () = tokio::time::sleep(limit) => Err(Failure::new("57014", "canceling statement due to statement timeout")),
            outcome = AssertUnwindSafe(self.answer(tag, body?)).catch_unwind() => outcome.unwrap_or_else(|_| {
                Err(Failure::new("XX000", "the statement stopped on a bug in dgp; please report it"))
            }),
        }
    }

    async fn answer(&mut self, tag: u8, body: Body) -> Answer<()> {
        match tag {
            b'P' => self.parse(body),
            b'B' => self.bind(body).await,
            b'D' => self.describe(body).await,
            b'E' => self.execute(body).await,
            b'C' => self.close(body),
            _ => self.simple_query(body).await,
        }
    }

    async fn fail(&mut self, failure: &Failure) -> Answer<()> {
        if self.transaction != TransactionStatus::Idle {
            self.transaction = TransactionStatus::Error;
        }
        self.portals.remove("");
        self.pass_on_notes()?;
        let mut failure = failure.clone();
        if failure.code == "42P01" && !self.session.keeps_tables() {
            failure.message +=
                ". A table ends with the connection that made it, unless the server has --keep-tables";
        }
        self.outbox.error(&failure)?;
        self.outbox.flush().await
    }

    fn pass_on_notes(&mut self) -> Answer<()> {
        Notes::current().take().into_iter().try_for_each(|(level, message)| match level {
            log::Level::Info => self.outbox.notice(&message),
            _ => self.outbox.warning(&message),
        })
    }

    async fn ready(&mut self) -> Answer<()> {
        if self.transaction == TransactionStatus::Idle {
            self.settings.end_transaction();
            self.session
                .take_unshared_changes()
                .iter()
                .try_for_each(|warning| self.outbox.warning(warning))?;
            self.portals.retain(|_, portal| portal.is_held);
        }
        self.pass_on_notes()?;
        self.outbox.put(ReadyForQuery::new(self.transaction))?;
        self.outbox.flush().await
    }

    async fn simple_query(&mut self, mut body: Body) -> Answer<()> {
        let mut commands = Command::parse_all(Script::new(&body.text()?)?)?;
        if commands.is_empty() {
            commands.push(Command::Empty);
        }
        for command in commands {
            let (mut outcome, formats) = (self.run(command).await?, Formats::default());
            if let Outcome::Rows(rows) = &outcome {
                self.outbox.put(row_description(&rows.schema(), &formats)?)?;
            }
            self.send(&mut outcome, &formats, usize::MAX).await?;
        }
        Ok(())
    }

    pub(super) fn check_transaction(&self) -> Answer<()> {
        if self.transaction == TransactionStatus::Error {
            return Err(Failure::new(
                "25P02",
                "a statement of this transaction failed; end it with ROLLBACK",
            ));
        }
        Ok(())
    }

    pub(super) async fn run(&mut self, command: Command) -> Answer<Outcome> {
        if !command.ends_failure() {
            self.check_transaction()?;
        }
        self.session.access.is_frozen = self.settings.get(READ_ONLY) == Some("on");
        match command {
            Command::Empty => Ok(Outcome::Nothing),
            Command::Control(control) => Box::pin(self.control(control)).await,
            Command::Catalogue(query) => {
                let rows = Box::pin(self.catalogue.answer(*query, &self.session, &self.settings)).await?;
                Ok(Outcome::Rows(Rows::new(rows)))
            }
            Command::Transfer(transfer) => Box::pin(self.transfer(*transfer)).await,
            Command::Sql(statement) => self.run_sql(*statement).await,
        }
    }

    async fn run_sql(&mut self, mut statement: Statement) -> Answer<Outcome> {
        dialect::adapt_statement(&mut statement, &self.settings);
        let (command, mut effects) = (statement.command.clone(), Effects::default());
        let changes =
            !statement.is_query() && !["SET", "RESET", "ASSERT", "PREPARE"].contains(&command.as_str());
        let reply = self.session.execute_recording(statement, &mut effects).await?;
        self.has_changed |= changes;
        self.pass_on_notes()?;
        for version in &effects.versions_written {
            self.outbox.notice(&format!("trained {version}"))?;
        }
        Ok(match (reply, command.as_str()) {
            (Reply::Rows(rows), _) => Outcome::Rows(Rows::new(rows)),
            (Reply::Done(Some(count)), "INSERT") => Outcome::Done(format!("INSERT 0 {count}")),
            (Reply::Done(Some(count)), "COPY" | "UPDATE" | "DELETE") => {
                Outcome::Done(format!("{command} {count}"))
            }
            (Reply::Done(_), _) => Outcome::Done(command),
        })
    }

    /// Sends at most `most` rows, and then says whether the command is complete.
    pub(super) async fn send(&mut self, outcome: &mut Outcome, formats: &Formats, most: usize) -> Answer<()> {
        let tag = match outcome {
            Outcome::Nothing => return self.outbox.put(EmptyQueryResponse::new()),
            Outcome::Done(tag) => tag.clone(),
            Outcome::Rows(rows) => match rows.send(self.outbox, formats, most, Outbox::put).await? {
                count if count == most => return self.outbox.put(PortalSuspended::new()),
                count => format!("{} {count}", rows.verb),
            },
        };
        self.outbox.put(CommandComplete::new(tag))
    }
}
