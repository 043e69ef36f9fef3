//! Where results go, and what may not be overwritten there.

use std::path::Path;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::execution::runtime_env::RuntimeEnv;
use serde::{Deserialize, Serialize};

use super::encode::Encoder;
use super::pending::real_path;
use crate::error::suggestion;
use crate::files::format::{FileFormat, extension, without_gzip};
use crate::files::listing::{INCOMPLETE, files_below};
use crate::files::names::quoted;
use crate::files::options::{WriteOptions, is_among};
use crate::files::source_file::SourceFile;
use crate::files::{hive, part_names};
use crate::storage::Location;
use crate::{Error, Result};

/// Where results go, and in what format.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Output {
    pub(super) location: Location,
    format: FileFormat,
    gzip: bool,
    pub(crate) is_folder: bool,
    pub(super) partition_by: Vec<String>,
}

impl Output {
    /// `format` is the word after `STORED AS`. Without it the extension decides, and a folder gets Parquet.
    pub(crate) fn new(text: &str, format: Option<&str>, partition_by: Vec<String>) -> Result<Self> {
        const CHOICES: &str = "parquet, csv, tsv or jsonl";
        let location = Location::parse(text)?;
        let refuse = |problem: &str| Err(Error::input(format!("cannot write {location}: {problem}")));
        let name = location.name();
        let on_disk = location.local_path().and_then(|path| path.metadata().ok());
        let by_name = extension(without_gzip(name)).and_then(FileFormat::named);
        let is_folder = text.ends_with('/')
            || !partition_by.is_empty()
            || extension(name).is_none()
            || (by_name.is_none() && name.contains('='))
            || on_disk.as_ref().is_some_and(|found| found.is_dir());
        let stated = match format.map(|word| (word, FileFormat::named(without_gzip(word)))) {
            Some((word, None)) => return refuse(&format!("`{word}` is not a format; use {CHOICES}")),
            Some((_, stated)) => stated,
            None => None,
        };
        let gzip = [Some(name), format].into_iter().flatten().any(|word| without_gzip(word) != word);
        let format = match (by_name, stated) {
            (Some(named), Some(stated)) if !named.goes_with(stated) => {
                return refuse(&format!("its name does not fit the format {}", stated.extension()));
            }
            (Some(format), None) | (Some(format @ FileFormat::Tsv), _) | (_, Some(format)) => format,
            (None, None) if is_folder => FileFormat::Parquet,
            (None, None) => return refuse(&format!("end its name in .{CHOICES}, or in / for a folder")),
        };
        match on_disk {
            _ if text == "-" => refuse("to print the rows, name no output"),
            _ if gzip && format == FileFormat::Parquet => {
                refuse("Parquet is compressed already; drop the .gz")
            }
            _ if name.contains('*') => refuse("an output cannot be a glob"),
            Some(found) if !found.is_dir() && !found.is_file() => {
                refuse("it is a pipe or a device; to print the rows, name no output")
            }
            Some(found) if is_folder && found.is_file() => {
                refuse("it would be a folder, but a file has that name")
            }
            _ if location.local_path().is_some_and(|path| path.ancestors().skip(1).any(Path::is_file)) => {
                refuse("part of that path is a file, not a folder")
            }
            _ => Ok(Self { location: location.clone(), format, gzip, is_folder, partition_by }),
        }
    }

    pub(crate) fn location(&self) -> &Location {
        &self.location
    }

    /// Whether a column's values end up as text: in the file, or in the names of its folders.
    pub(crate) fn writes_as_text(&self, column: &str) -> bool {
        self.format != FileFormat::Parquet || is_among(column, &self.partition_by, &[])
    }

    /// Fails if the output is one of these files under any name, or a folder that holds one.
    pub(crate) fn refuse_overwriting(&self, inputs: &[SourceFile]) -> Result<()> {
        let output = self.location.local_path().map(|path| real_path(&path));
        let collides = |input: &&SourceFile| {
            input.location.starts_with(&self.location)
                || output.as_ref().zip(input.location.local_path()).is_some_and(|(output, input)| {
                    real_path(&input).starts_with(output)
                        || same_file::is_same_file(&input, output).unwrap_or(false)
                })
        };
        match inputs.iter().find(collides) {
            Some(input) => Err(Error::input(format!(
                "the output {} would overwrite the input {}; write somewhere else",
                self.location, input.location
            ))),
            None => Ok(()),
        }
    }

    pub(super) fn encoder(&self, schema: &SchemaRef, options: &WriteOptions) -> Result<Encoder> {
        Ok(Encoder::new(self.format, schema, options)?.gzipped(self.gzip))
    }

    /// The end of each part's name, such as `csv.gz`.
    pub(super) fn ending(&self) -> String {
        format!("{}{}", self.format.extension(), if self.gzip { ".gz" } else { "" })
    }

    /// The file of a folder that has only one.
    pub(super) fn only_part(&self, folder: &Location) -> Location {
        folder.join(&part_names::new_names(1, &self.ending()).concat())
    }

    /// The folder of a partition, whose `path` is empty if there are no partitions.
    pub(super) fn partition(&self, path: &str) -> Location {
        path.split_terminator('/').fold(self.location.clone(), |folder, name| folder.join(name))
    }

    /// Fails if such rows cannot go here. Gives other programs' files, whose partitions may not be written.
    pub(crate) async fn check(&self, schema: &Schema, runtime: &RuntimeEnv) -> Result<Vec<Location>> {
        if !self.is_folder {
            return Ok(Vec::new());
        }
        let keys = key_columns(&self.partition_by, schema)?;
        let names: Vec<_> = keys.iter().map(|key| schema.field(*key).name().clone()).collect();
        let foreign = self.foreign_files(&names, runtime).await?;
        if keys.is_empty() {
            refuse_foreign(&self.location, &foreign)?;
        }
        Ok(foreign)
    }

    /// The folder's data files that a write would not replace. Fails if the folder is laid out another way.
    async fn foreign_files(&self, keys: &[String], runtime: &RuntimeEnv) -> Result<Vec<Location>> {
        let depth = self.location.path().parts().count();
        let mut foreign = Vec::new();
        for object in files_below(&self.location, runtime).await? {
            let file = self.location.with_path(object.location);
            let format = FileFormat::of_file(file.name());
            if file.name() == INCOMPLETE
                || (format.is_none() && extension(without_gzip(file.name())).is_some())
            {
                continue;
            }
            let found = hive::folders(&file).filter(|(at, ..)| *at >= depth).map(|(_, key, _)| key);
            if format.is_some_and(|format| !format.goes_with(self.format)) || !found.eq(keys.iter().cloned())
            {
                return Err(Error::input(format!(
                    "{} already holds data in another format or with other partitions, such as {file}; remove it, \
                     or write to another folder",
                    self.location
                )));
            }
            if !part_names::is_ours(file.name(), &self.ending())
                || file.path().parts().count() != depth + keys.len() + 1
            {
                foreign.push(file);
            }
        }
        Ok(foreign)
    }
}

/// Leaving another program's file would double the rows, and removing it could lose data.
pub(super) fn refuse_foreign(folder: &Location, foreign: &[Location]) -> Result<()> {
    match foreign.iter().find(|file| file.starts_with(folder)) {
        Some(file) => Err(Error::input(format!(
            "{folder} already holds {}, which this write would not replace; remove it, or write to another folder",
            file.name()
        ))),
        None => Ok(()),
    }
}

/// The indices of the columns that name the partitions.
pub(super) fn key_columns(names: &[String], schema: &Schema) -> Result<Vec<usize>> {
    let columns: Vec<_> = schema.fields().iter().map(|field| field.name().as_str()).collect();
    let mut keys = Vec::new();
    for name in names {
        let matches = |index: &usize| is_among(columns[*index], std::slice::from_ref(name), &columns);
        let problem = match (0..columns.len()).filter(matches).collect::<Vec<_>>()[..] {
            [] => format!("there is no such column{}", suggestion(name, columns.iter().copied())),
            [key] if keys.contains(&key) => "it is listed twice".into(),
            [key] if schema.field(key).data_type().is_nested() => "it holds lists or structs".into(),
            [_] if keys.len() + 1 == columns.len() => "no column would be left for the files".into(),
            [key] => {
                keys.push(key);
                continue;
            }
            _ => "several columns have that name".into(),
        };
        return Err(Error::input(format!("cannot partition by {}: {problem}", quoted(name))));
    }
    Ok(keys)
}
