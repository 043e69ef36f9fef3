//! Prints a result to standard output.

mod table;

use std::io::{self, IsTerminal};

use datafusion::execution::SendableRecordBatchStream;
use futures::TryStreamExt;
use tokio::io::AsyncWriteExt;

use self::table::{Listing, Overview};
use crate::files::{Encoder, FileFormat, WriteOptions};
use crate::{Error, Result};

/// How results are printed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Format {
    /// Aligned columns; on a terminal, shortened to fit
    Table,
    /// CSV with a header
    Csv,
    /// JSON Lines: one object a row
    Json,
}

/// Prints the rows and returns their number. A reader that stops listening, such as `head`, is no error.
pub(super) async fn print(
    mut rows: SendableRecordBatchStream,
    format: Format,
    options: &WriteOptions,
) -> Result<u64> {
    let schema = rows.schema();
    if schema.fields().is_empty() {
        return rows
            .try_fold(0, async |count, batch| Ok(count + batch.num_rows() as u64))
            .await
            .map_err(Error::from);
    }
    let mut printer = match format {
        Format::Csv => Printer::Encoded(Encoder::new(FileFormat::Csv, &schema, options)?),
        Format::Json => Printer::Encoded(Encoder::new(FileFormat::JsonLines, &schema, options)?),
        Format::Table if io::stdout().is_terminal() => Printer::Overview(Overview::new(schema)),
        Format::Table => Printer::Listing(Listing::new(schema)),
    };
    let mut count = 0;
    while let Some(batch) = rows.try_next().await? {
        count += batch.num_rows() as u64;
        let bytes = match &mut printer {
            Printer::Encoded(encoder) => encoder.encode(&batch)?,
            Printer::Listing(listing) => listing.add(&batch)?.into_bytes(),
            Printer::Overview(overview) => overview.add(&batch).map(|()| Vec::new())?,
        };
        if !send(&bytes).await? {
            return Ok(count);
        }
    }
    let bytes = match printer {
        Printer::Encoded(encoder) => encoder.finish()?,
        Printer::Listing(mut listing) => listing.page().into_bytes(),
        Printer::Overview(overview) => overview.render(table::terminal_width()).into_bytes(),
    };
    send(&bytes).await?;
    Ok(count)
}

enum Printer {
    Encoded(Encoder),
    Listing(Listing),
    Overview(Overview),
}

/// Returns whether anyone is still reading.
async fn send(bytes: &[u8]) -> Result<bool> {
    if bytes.is_empty() {
        return Ok(true);
    }
    let mut stdout = tokio::io::stdout();
    let sent = async {
        stdout.write_all(bytes).await?;
        stdout.flush().await
    };
    match sent.await {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        Err(error) => Err(Error::failed(format!("cannot write to standard output: {error}"))),
    }
}
