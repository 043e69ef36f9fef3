//! Which files a path, folder or glob stands for.
//!
//! DataFusion's listing will not do: it expands globs only on a local disk, takes `[` in a real name for one,
//! reads hidden files and the dead files of a Delta table, and lists again at each scan.

use datafusion::execution::runtime_env::RuntimeEnv;
use glob::{MatchOptions, Pattern};
use object_store::{ListResult, ObjectMeta, ObjectStoreExt};

use super::format::{FileFormat, extension, is_container, without_compression};
use super::lakes::{self, DELTA_LOG, Lake};
use super::names::counted;
use super::part_names;
use crate::error::suggestion;
use crate::storage::Location;
use crate::{Error, ErrorKind, Result};

/// Marks a folder while several files are being replaced, one after another.
pub(super) const INCOMPLETE: &str = "_INCOMPLETE";

/// A location split where its glob begins.
pub(super) struct Glob {
    pub(super) root: Location,
    /// The names below the root. Empty if there is no glob.
    names: Vec<String>,
}

impl Glob {
    pub(super) fn new(location: &Location) -> Self {
        let mut glob = Self { root: location.clone(), names: Vec::new() };
        let mut below = Vec::new();
        let mut current = location.clone();
        // What exists on disk is meant literally, whatever its name.
        while !current.local_path().is_some_and(|path| path.exists())
            && let Some(parent) = current.parent()
        {
            below.insert(0, current.name().to_owned());
            if current.name().contains(['*', '?', '[']) {
                glob = Self { root: parent.clone(), names: below.clone() };
            }
            current = parent;
        }
        glob
    }

    /// The files that match, or that lie in a folder that does.
    async fn expand(&self, runtime: &RuntimeEnv) -> Result<Vec<ObjectMeta>> {
        let compile = |text: &str| {
            Pattern::new(text).map_err(|error| {
                Error::not_found(format!(
                    "{}/{text} does not exist, and is not a valid glob: {}",
                    self.root, error.msg
                ))
            })
        };
        let mut folders = vec![self.root.clone()];
        let mut candidates = Vec::new();
        // One level at a time, so that `*.csv` does not walk every subfolder.
        for name in self.names.iter().take_while(|name| *name != "**") {
            let pattern = compile(name)?;
            let wanted = |found: &str| pattern.matches(found) && (!is_hidden(found) || is_hidden(name));
            for folder in std::mem::take(&mut folders) {
                let ListResult { common_prefixes, objects, .. } = children(&folder, runtime).await?;
                lakes::refuse(common_prefixes.iter().find_map(|path| lakes::of_path(path, &folder)))?;
                let subfolders = common_prefixes.into_iter().map(|path| folder.with_path(path));
                folders.extend(subfolders.filter(|subfolder| wanted(subfolder.name())));
                let is_candidate = |object: &ObjectMeta| wanted(file_name(object)) || is_marker(object);
                candidates.extend(objects.into_iter().filter(is_candidate));
            }
        }
        for folder in &folders {
            candidates.extend(files_below(folder, runtime).await?);
        }

        let pattern = compile(&self.names.join("/"))?;
        let options = MatchOptions { require_literal_separator: true, ..MatchOptions::new() };
        let matches = |object: &ObjectMeta| {
            let path = relative(object, &self.root);
            let mut ends = path.match_indices('/').map(|(end, _)| end).chain([path.len()]);
            ends.any(|end| pattern.matches_with(&path[..end], options))
        };
        let (markers, mut files): (Vec<_>, Vec<_>) = candidates.into_iter().partition(is_marker);
        files.retain(matches);
        let mut folders: Vec<_> = files.iter().filter_map(|file| iceberg_data(file, &self.root)).collect();
        folders.dedup();
        for folder in folders {
            lakes::refuse(lakes::above(&folder, runtime).await)?;
        }
        let concerns_a_match = |marker: &ObjectMeta| {
            matches(marker) || files.iter().any(|file| file.location.parent() == marker.location.parent())
        };
        files.extend(markers.into_iter().find(concerns_a_match));
        Ok(files)
    }
}

/// The folder below a glob's root in which Iceberg would keep this file.
fn iceberg_data(file: &ObjectMeta, root: &Location) -> Option<Location> {
    let names: Vec<_> = relative(file, root).split('/').collect();
    Some(root.join(&names[..=names.iter().rposition(|name| *name == "data")?].join("/")))
}

pub(super) enum Listing {
    /// The folder that partitions are counted from, and the table's files in order.
    Files(Location, Vec<ObjectMeta>),
    /// A Delta Lake table, with the last file of its log.
    Delta(ObjectMeta),
}

pub(super) async fn list(location: &Location, runtime: &RuntimeEnv) -> Result<Listing> {
    let file = single_file(location, runtime).await?;
    if let (Some(file), Some(folder)) = (file, location.parent()) {
        return Ok(Listing::Files(folder, vec![file]));
    }
    let all = location.list(runtime).await?;
    let is_commit = |file: &&ObjectMeta| {
        file.location.parent().as_ref() == Some(location.join(DELTA_LOG).path())
            && file_name(file).starts_with(|first: char| first.is_ascii_digit())
    };
    let lake = all.iter().find_map(|file| lakes::of_path(&file.location, location));
    if lake == Some((Lake::Delta, location.clone()))
        && let Some(commit) = all.iter().rfind(is_commit)
    {
        return Ok(Listing::Delta(commit.clone()));
    }
    let (mut root, mut files) = (location.clone(), visible(all, location)?);
    let glob = Glob::new(location);
    let is_glob = files.is_empty() && !glob.names.is_empty();
    if is_glob {
        files = glob.expand(runtime).await?;
        root = glob.root;
    }
    lakes::refuse(lakes::above(&root, runtime).await)?;
    if let Some(marker) = files.iter().find(|file| is_marker(file)) {
        return Err(Error::failed(format!(
            "{location} is being written, or a write was interrupted; wait for it or run it again, which removes {}",
            root.with_path(marker.location.clone())
        )));
    }
    if !is_glob {
        part_names::refuse_partial(&files, location)?;
    }
    files.sort_unstable_by(|a, b| a.location.cmp(&b.location));
    let files = data_files(files, location)?;
    if !files.is_empty() {
        Ok(Listing::Files(root, files))
    } else if is_glob {
        Err(Error::not_found(format!("no data file matches {location}")))
    } else if location.local_path().is_some_and(|path| path.is_dir()) {
        Err(Error::not_found(format!(
            "the folder {location} holds no Parquet, CSV or JSON Lines files, nor workbooks"
        )))
    } else {
        Err(Error::not_found(format!("{location} does not exist{}", nearest_name(location, runtime).await)))
    }
}

async fn single_file(location: &Location, runtime: &RuntimeEnv) -> Result<Option<ObjectMeta>> {
    match location.local_path().map(std::fs::metadata) {
        Some(Ok(found)) if found.is_dir() => return Ok(None),
        // Opening a pipe would wait for its writer, and it can be read only once.
        Some(Ok(found)) if !found.is_file() => {
            return Err(Error::input(format!(
                "{location} is a pipe or a device; save the data to a file, or pipe it in and name it `-`"
            )));
        }
        None if location.parent().is_none() => return Ok(None),
        _ => {}
    }
    match location.store(runtime)?.head(location.path()).await.map_err(|error| location.explain(error)) {
        Ok(file) => Ok(Some(file).filter(|file| file.size > 0 || !stands_for_folder(file, location))),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        // Access to `folder/*` does not include asking about `folder` itself.
        Err(error) if error.kind() == ErrorKind::Denied && location.local_path().is_none() => {
            if files_below(location, runtime).await?.is_empty() { Err(error) } else { Ok(None) }
        }
        Err(error) => Err(error),
    }
}

fn is_marker(file: &ObjectMeta) -> bool {
    file_name(file) == INCOMPLETE
}

/// Some stores and tools stand for a folder with an empty object.
fn stands_for_folder(file: &ObjectMeta, within: &Location) -> bool {
    file.size == 0 && within.local_path().is_none() && FileFormat::of_file(file_name(file)).is_none()
}

/// Every file below a folder that is not hidden, and the markers of unfinished writes.
pub(super) async fn files_below(folder: &Location, runtime: &RuntimeEnv) -> Result<Vec<ObjectMeta>> {
    visible(folder.list(runtime).await?, folder)
}

fn visible(mut files: Vec<ObjectMeta>, folder: &Location) -> Result<Vec<ObjectMeta>> {
    lakes::refuse(files.iter().find_map(|file| lakes::of_path(&file.location, folder)))?;
    files.retain(|file| {
        let path = relative(file, folder);
        !stands_for_folder(file, folder) && !path.split('/').any(|name| is_hidden(name) && name != INCOMPLETE)
    });
    Ok(files)
}

async fn children(folder: &Location, runtime: &RuntimeEnv) -> Result<ListResult> {
    folder
        .store(runtime)?
        .list_with_delimiter(Some(folder.path()))
        .await
        .map_err(|error| folder.explain(error))
}

/// As in Spark, `_SUCCESS` and `_temporary` are hidden but the partition `_year=2024` is not.
fn is_hidden(name: &str) -> bool {
    name.starts_with('.') || name.starts_with("~$") || (name.starts_with('_') && !name.contains('='))
}

pub(super) fn file_name(file: &ObjectMeta) -> &str {
    file.location.filename().unwrap_or_default()
}

fn relative<'a>(file: &'a ObjectMeta, folder: &Location) -> &'a str {
    let path: &str = file.location.as_ref();
    path.strip_prefix(folder.path().as_ref()).unwrap_or(path).trim_start_matches('/')
}

/// Leaves out a README and the like, and refuses a mixture of formats.
fn data_files(files: Vec<ObjectMeta>, source: &Location) -> Result<Vec<ObjectMeta>> {
    let format = |file: &ObjectMeta| FileFormat::of_file(file_name(file));
    let mut known = files.iter().filter_map(|file| Some((format(file)?, file)));
    let first = known.next();
    if let Some((usual, first)) = first
        && let Some((_, odd)) = known.find(|(format, _)| !format.goes_with(usual))
    {
        return Err(Error::input(format!(
            "{source} mixes formats, such as {} and {}; choose one with a glob, as in '**/*.{}'",
            relative(first, source),
            relative(odd, source),
            extension(without_compression(file_name(first))).unwrap_or_default()
        )));
    }
    // Hive and Trino give their files no extension.
    let plain = |file: &ObjectMeta| {
        extension(without_compression(file_name(file)))
            .is_none_or(|end| ["txt", "dat"].contains(&end.to_lowercase().as_str()))
    };
    let any_known = first.is_some();
    let any_plain =
        files.iter().any(|file| plain(file) && !file_name(file).to_lowercase().starts_with("readme"));
    let any_container = files.iter().any(|file| is_container(file_name(file)));
    let (data, others): (Vec<_>, Vec<_>) =
        files.into_iter().partition(|file| match (any_known, any_container) {
            (true, _) => format(file).is_some(),
            (false, true) if !any_plain => is_container(file_name(file)),
            (false, _) => plain(file),
        });
    if let Some(other) = others.first() {
        let skipped = counted(others.len() as u64, "file");
        log::warn!("{source}: skipped {skipped} of another kind, such as {}", file_name(other));
    }
    Ok(data)
}

/// A suggestion for the last name of a missing path.
async fn nearest_name(missing: &Location, runtime: &RuntimeEnv) -> String {
    let Some(folder) = missing.parent() else { return String::new() };
    let Ok(siblings) = children(&folder, runtime).await else { return String::new() };
    let folders = siblings.common_prefixes.iter().filter_map(|path| path.filename());
    let names: Vec<_> = folders.chain(siblings.objects.iter().map(file_name)).collect();
    let stem = |name: &str| name.split('.').next().unwrap_or_default().to_lowercase();
    match names.iter().find(|name| !is_hidden(name) && stem(name) == stem(missing.name())) {
        Some(name) => format!("; did you mean `{name}`?"),
        None => suggestion(missing.name(), names),
    }
}
