//! Where the page may be written.

use datafusion::execution::runtime_env::RuntimeEnv;

use super::subject::Subject;
use crate::files::{Pending, SourceFile, real_path};
use crate::storage::Location;
use crate::{Error, Result};

pub(super) struct Destination {
    pub(super) location: Location,
}

impl Destination {
    pub(super) fn new(text: &str) -> Result<Self> {
        let location = Location::parse(text)?;
        let (name, on_disk) = (location.name().to_lowercase(), location.local_path());
        let problem = if text.ends_with('/') || !(name.ends_with(".html") || name.ends_with(".htm")) {
            "a report is a web page, so end its name in .html"
        } else if on_disk.is_some_and(|path| path.exists() && !path.is_file()) {
            "it is a folder, a pipe or a device; name a file"
        } else {
            return Ok(Self { location });
        };
        Err(Error::input(format!("cannot write {location}: {problem}")))
    }

    /// Fails if the page would replace the data, a training file or part of the model, under any name.
    pub(super) fn refuse_overwriting(&self, subject: &Subject, data: &[SourceFile]) -> Result<()> {
        let output = followed(&self.location);
        let mut inputs = data.iter().chain(&subject.model.manifest.inputs);
        let victim = if let Some(input) = inputs.find(|input| followed(&input.location) == output) {
            format!("the input {}", input.location)
        } else if subject.store.holds(&self.location)
            || subject.store.own_folders().iter().any(|folder| output.starts_with(&followed(folder)))
        {
            format!("the model `{}`", subject.model.name)
        } else {
            return Ok(());
        };
        Err(Error::input(format!(
            "the output {} would overwrite {victim}; write somewhere else",
            self.location
        )))
    }

    pub(super) fn open(&self, runtime: &RuntimeEnv) -> Result<Pending> {
        Pending::new(&self.location, runtime)
    }
}

/// Where a location's symbolic links lead.
fn followed(location: &Location) -> Location {
    let real = location.local_path().and_then(|path| Location::local(&real_path(&path)).ok());
    real.unwrap_or_else(|| location.clone())
}
