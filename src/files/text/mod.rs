//! Converts CSV and JSON Lines to Parquet in two streaming passes: one to infer the types, one to write.

mod batches;
mod bytes;
mod decode;
mod delimited;
mod evidence;
mod infer;
mod json;
mod layout;
mod records;
mod rows;
mod survey;

use std::io::{BufRead, BufReader};
use std::sync::Arc;

use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::physical_plan::stream::RecordBatchReceiverStreamBuilder;
use log::Level;
use object_store::ObjectStoreExt;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use self::batches::{Batches, Columns};
use self::bytes::Opener;
use self::decode::Decoded;
use self::rows::RowSink;
use self::survey::{Survey, SurveyedFile};
use super::format::FileFormat;
use super::options::{ColumnHints, ReadOptions};
use super::output::write_scratch;
use super::source::SourceFile;
use super::table::Parts;
use crate::storage::{Location, blocking};
use crate::{Error, ErrorKind, Result};

const MAX_LINE_BYTES: usize = 16 << 20;
const MAX_COLUMNS: usize = 20_000;

fn line_too_long(line: u64) -> Error {
    Error::input(format!(
        "line {line} is longer than the limit of {} MiB; check for a quote or bracket that is never closed",
        MAX_LINE_BYTES >> 20
    ))
}

fn too_many_columns() -> Error {
    Error::input(format!(
        "it has more columns than the limit of {MAX_COLUMNS}; check that each row is on its own line"
    ))
}

/// Writes one Parquet file into `folder` for each text file, all with the same columns.
pub(super) async fn convert(
    files: &[SourceFile],
    options: &ReadOptions,
    hints: &ColumnHints,
    runtime: &RuntimeEnv,
    folder: &Location,
) -> Result<Parts> {
    let stop = CancellationToken::new();
    let _stop_when_dropped = stop.clone().drop_guard();
    let opener = Opener { store: files[0].location.store(runtime)?, runtime: Handle::current(), stop };

    let (columns, surveyed) = blocking({
        let (opener, files, survey) =
            (opener.clone(), files.to_vec(), Survey::new(options.clone(), hints.clone()));
        move || infer_columns(&opener, &files, survey)
    })
    .await?;
    let columns = Arc::new(columns);

    let store = folder.store(runtime)?;
    let mut parts = Parts { store: folder.store_url(), schema: columns.schema.clone(), files: Vec::new() };
    for (index, (file, surveyed)) in files.iter().zip(surveyed).enumerate() {
        let part = folder.join(&format!("part-{index:06}.parquet"));
        let batches = read_batches(opener.clone(), file.clone(), surveyed, columns.clone(), options.clone());
        let rows = write_scratch(batches, &part, runtime).await?;
        parts.files.push((store.head(part.path()).await.map_err(|error| part.explain(error))?, rows));
    }
    Ok(parts)
}

fn infer_columns(
    opener: &Opener,
    files: &[SourceFile],
    mut survey: Survey,
) -> Result<(Columns, Vec<SurveyedFile>)> {
    let options = survey.options.clone();
    for file in files {
        survey.begin_file(file.location.to_string());
        let delimiter = read(opener, file, &options, &mut survey)?;
        survey.current_file().delimiter = delimiter;
        if files.len() > 1 && delimiter.is_none() && survey.current_file().rows == 0 {
            survey.note(Level::Warn, "it is empty".into());
        }
    }
    let kinds = infer::kinds(&survey)?;
    if kinds.iter().all(Option::is_none) {
        return Err(Error::input(format!("{} is empty: it has no columns and no rows", files[0].location)));
    }
    survey.warn_of_absent_columns();
    Ok((Columns::new(&survey, &kinds), survey.files))
}

fn read_batches(
    opener: Opener,
    file: SourceFile,
    surveyed: SurveyedFile,
    columns: Arc<Columns>,
    options: ReadOptions,
) -> SendableRecordBatchStream {
    let mut stream = RecordBatchReceiverStreamBuilder::new(columns.schema.clone(), 2);
    let sender = stream.tx();
    stream.spawn_blocking(move || {
        let send = |batch| {
            sender
                .blocking_send(Ok(batch))
                .map_err(|_| Error::new(ErrorKind::Cancelled, "reading was cancelled"))
        };
        let mut batches = Batches::new(&columns, &surveyed, send);
        read(&opener, &file, &options, &mut batches)?;
        Ok(batches.finish().map_err(|error| error.context(&file.location))?)
    });
    stream.build()
}

/// Hands a file's rows to the sink, and returns its delimiter if it has one.
fn read(
    opener: &Opener,
    file: &SourceFile,
    options: &ReadOptions,
    sink: &mut dyn RowSink,
) -> Result<Option<u8>> {
    let name = file.location.to_string();
    let mut attempt = || {
        let mut text = BufReader::new(Decoded::new(opener.open(file)?, options.encoding()));
        let start = text.fill_buf()?.trim_ascii_start();
        let is_json = match FileFormat::of_file(file.location.name()) {
            Some(format) => format == FileFormat::JsonLines,
            None => start.strip_prefix(b"[").unwrap_or(start).trim_ascii_start().starts_with(b"{"),
        };
        let outcome = if is_json {
            json::read(&mut text, options, sink).map(|()| None)
        } else {
            delimited::read(&mut text, options, sink)
        };
        if let Some(encoding) = text.get_ref().guess() {
            let note = format!(
                "it is not UTF-8, and is read as {}; if letters look wrong, pass --encoding",
                encoding.name()
            );
            sink.note(Level::Warn, note);
        }
        outcome
    };
    // The store's errors name the file already.
    attempt()
        .map_err(|error: Error| if error.to_string().contains(&name) { error } else { error.context(&name) })
}
