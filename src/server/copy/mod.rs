//! `COPY FROM STDIN` and `COPY TO STDOUT`: rows to and from the client.

mod columns;
mod layout;
mod records;
mod statement;

use std::sync::Arc;

use bytes::{BufMut, Bytes};
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use layout::{BINARY_START, Format, Layout};
use pgwire::api::results::FieldFormat;
use pgwire::messages::copy::{CopyData, CopyDone, CopyInResponse, CopyOutResponse};
use pgwire::messages::data::DataRow;
use records::Records;
use statement::Direction;
pub(super) use statement::Transfer;

use super::command::Command;
use super::connection::{Connection, Outcome};
use super::failure::{Answer, Failure};
use super::rows::Formats;
use super::wire::{Body, Outbox, Request};
use crate::sql::Script;

const BATCH_ROWS: usize = 8192;

/// `sql` with the tokens for its placeholders.
fn compose(sql: &str, tokens_of: impl Fn(&str) -> Vec<Token>) -> Answer<Command> {
    let tokens: Vec<TokenWithSpan> =
        Script::new(sql)?.bind(|name| Some(tokens_of(name))).into_tokens().concat();
    Command::parse(tokens)
}

fn quoted_list<'a>(names: impl IntoIterator<Item = &'a String>) -> Vec<Token> {
    let names: Vec<_> = names.into_iter().map(|name| vec![Token::make_word(name, Some('"'))]).collect();
    if names.is_empty() { vec![Token::Mul] } else { names.join(&Token::Comma) }
}

fn select(table: &[Token], columns: &[String]) -> Answer<Command> {
    compose("SELECT $columns FROM $table", |place| {
        if place == "table" { table.to_vec() } else { quoted_list(columns) }
    })
}

/// The format's code, for the whole and for each column.
fn codes(layout: &Layout, columns: usize) -> Answer<(i8, i16, Vec<i16>)> {
    let count =
        i16::try_from(columns).map_err(|_| Failure::new("54011", "too many columns; select fewer"))?;
    let code = i8::from(layout.format == Format::Binary);
    Ok((code, count, vec![code.into(); columns]))
}

impl Connection<'_> {
    pub(super) async fn transfer(&mut self, Transfer { direction, layout }: Transfer) -> Answer<Outcome> {
        let count = match direction {
            Direction::Query(tokens) => self.copy_out(Command::parse(tokens)?, &layout).await?,
            Direction::Out { table, columns } => self.copy_out(select(&table, &columns)?, &layout).await?,
            Direction::In { table, columns } => self.copy_in(&table, &columns, &layout).await?,
        };
        Ok(Outcome::Done(format!("COPY {count}")))
    }

    async fn copy_out(&mut self, query: Command, layout: &Layout) -> Answer<usize> {
        let no_query = || Failure::syntax("COPY … TO STDOUT takes a table or a (query)");
        let query = Some(query).filter(Command::is_query).ok_or_else(no_query)?;
        let Outcome::Rows(mut rows) = self.run(query).await? else { return Err(no_query()) };
        let (schema, is_binary) = (rows.schema(), layout.format == Format::Binary);
        let (code, count, each) = codes(layout, schema.fields().len())?;
        self.outbox.put(CopyOutResponse::new(code, count, each))?;
        if layout.has_header {
            let names: Vec<_> =
                schema.fields().iter().map(|field| Some(Bytes::from(field.name().clone()))).collect();
            self.outbox.put(CopyData::new(layout.line(&names).into()))?;
        }
        // Drivers expect the binary format's start in one message with the first row.
        let mut pending = if is_binary { BINARY_START.to_vec() } else { Vec::new() };
        let put = |outbox: &mut Outbox, row: DataRow| {
            if is_binary {
                pending.put_i16(row.field_count);
                pending.extend_from_slice(&row.data);
            } else {
                let mut values = Body(row.data.freeze());
                pending =
                    layout.line(&(0..row.field_count).map(|_| values.value()).collect::<Answer<Vec<_>>>()?);
            }
            outbox.put(CopyData::new(std::mem::take(&mut pending).into()))
        };
        let formats = Formats::all(if is_binary { FieldFormat::Binary } else { FieldFormat::Text });
        let count = rows.send(self.outbox, &formats, usize::MAX, put).await?;
        if is_binary {
            pending.put_i16(-1);
            self.outbox.put(CopyData::new(pending.into()))?;
        }
        self.outbox.put(CopyDone::new()).map(|()| count)
    }

    /// Every row is read before any is added, so a bad one leaves the table as it was.
    async fn copy_in(&mut self, table: &[Token], columns: &[String], layout: &Layout) -> Answer<usize> {
        let schema =
            self.columns(&select(table, columns)?).await?.unwrap_or_else(|| Arc::new(Schema::empty()));
        let fields =
            schema.fields().iter().map(|field| Field::new(field.name(), field.data_type().clone(), true));
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        let (code, count, each) = codes(layout, schema.fields().len())?;
        self.outbox.put(CopyInResponse::new(code, count, each))?;
        self.outbox.flush().await?;

        let mut records = Records::new(self.receive_data().await?, layout, schema.fields().len())?;
        let (mut batches, mut count) = (Vec::new(), 0);
        loop {
            let chunk = records.by_ref().take(BATCH_ROWS).collect::<Answer<Vec<_>>>()?;
            if chunk.is_empty() {
                break;
            }
            batches.push(columns::batch(&chunk, count, &schema, layout.format == Format::Binary)?);
            count += chunk.len();
            tokio::task::yield_now().await;
        }

        let source = format!("copied_{}", uuid::Uuid::new_v4().simple());
        let insert = compose("INSERT INTO $table ($columns) SELECT * FROM $source", |place| match place {
            "table" => table.to_vec(),
            "columns" => quoted_list(schema.fields().iter().map(|field| field.name())),
            _ => quoted_list([&source]),
        })?;
        let Command::Sql(insert) = insert else {
            return Err(Failure::syntax("COPY … FROM STDIN takes a table"));
        };
        let _loan = self.session.lend(&source, schema, batches)?;
        self.session.execute(*insert).await?;
        self.has_changed = true;
        Ok(count)
    }

    async fn receive_data(&mut self) -> Answer<Bytes> {
        let (mut data, most) = (Vec::new(), self.session.engine.memory_limit() / 4);
        loop {
            let Request { tag, body } =
                self.inbox.recv().await.ok_or_else(|| Failure::protocol("COPY has no end"))?;
            match tag {
                b'd' => data.extend_from_slice(&body?.0),
                b'c' => return Ok(data.into()),
                b'f' => {
                    return Err(Failure::new("57014", format!("the client gave up COPY: {}", body?.text()?)));
                }
                b'H' | b'S' => {}
                _ => {
                    return Err(Failure::protocol(format!(
                        "unexpected message `{}` in COPY",
                        tag.escape_ascii()
                    )));
                }
            }
            if data.len() > most {
                let advice = "put the rows in a file, or raise --memory-limit";
                return Err(Failure::new(
                    "53200",
                    format!("COPY takes at most {} MiB; {advice}", most >> 20),
                ));
            }
        }
    }
}
