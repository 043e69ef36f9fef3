//! Table formats that keep dead files beside the live ones, so that their folders must not be read whole.

use datafusion::execution::runtime_env::RuntimeEnv;
use object_store::path::Path;

use crate::storage::Location;
use crate::{Error, Result};

pub(super) const DELTA_LOG: &str = "_delta_log";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Lake {
    Delta,
    Iceberg,
    Hudi,
}

/// A table, and its folder.
pub(super) type Found = (Lake, Location);

/// The table whose own records include this file or folder, if that table lies at or below `within`.
pub(super) fn of_path(path: &Path, within: &Location) -> Option<Found> {
    let is_iceberg = |name: &str| name.ends_with(".metadata.json") || name.ends_with(".metadata.json.gz");
    let depth = within.path().parts().count();
    let (at, lake) = path.parts().enumerate().skip(depth).find_map(|(at, name)| match name.as_ref() {
        DELTA_LOG => Some((at, Lake::Delta)),
        ".hoodie" => Some((at, Lake::Hudi)),
        "metadata" if path.filename().is_some_and(is_iceberg) => Some((at, Lake::Iceberg)),
        _ => None,
    })?;
    Some((lake, within.with_path(path.parts().take(at).collect())))
}

/// The table that has this folder as a partition, or as its `data`.
pub(super) async fn above(folder: &Location, runtime: &RuntimeEnv) -> Option<Found> {
    let mut table = folder.clone();
    while table.name().contains('=') {
        table = table.parent()?;
        if let found @ Some(_) = among_children(&table, &table, runtime).await {
            return found;
        }
    }
    let table = table.parent().filter(|_| table.name() == "data")?;
    among_children(&table.join("metadata"), &table, runtime).await
}

/// A folder that cannot be listed is taken for no table, since access often ends at the data itself.
async fn among_children(folder: &Location, table: &Location, runtime: &RuntimeEnv) -> Option<Found> {
    let children = folder.store(runtime).ok()?.list_with_delimiter(Some(folder.path())).await.ok()?;
    let files = children.objects.iter().map(|file| &file.location);
    children.common_prefixes.iter().chain(files).find_map(|path| of_path(path, table))
}

pub(super) fn refuse(found: Option<Found>) -> Result<()> {
    let Some((lake, folder)) = found else { return Ok(()) };
    let export = "which dgp does not read; export its rows as Parquet";
    let (format, remedy) = match lake {
        Lake::Delta => {
            ("a Delta Lake", "so name just that folder to read it by its log, and filter with WHERE")
        }
        Lake::Iceberg => ("an Iceberg", export),
        Lake::Hudi => ("a Hudi", export),
    };
    Err(Error::input(format!("{folder} is {format} table, {remedy}. Its files may include deleted rows")))
}
