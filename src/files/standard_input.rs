//! The process's standard input as a table.

use std::fs::File;
use std::io::{self, IsTerminal, Seek};

use datafusion::execution::runtime_env::RuntimeEnv;
use tokio::io::AsyncReadExt;
use tokio::sync::Mutex;

use super::output::Pending;
use crate::storage::{Location, blocking};
use crate::{Error, Result};

/// The name of its copy, and in messages.
pub(super) const NAME: &str = "standard input";
const CHUNK_BYTES: u64 = 4 << 20;

/// It can be read only once, so it is kept on disk for later statements.
#[derive(Default)]
pub(crate) struct StandardInput(Mutex<Option<File>>);

impl StandardInput {
    /// A file that has this name is still meant literally.
    pub(crate) fn is_meant_by(path: &str) -> bool {
        path == "-" && !std::path::Path::new(path).exists()
    }

    /// Copies it into a statement's scratch folder, where executors can read it too.
    pub(crate) async fn copy_into(&self, folder: &Location, runtime: &RuntimeEnv) -> Result<Location> {
        let mut kept = self.0.lock().await;
        let mut bytes = match kept.as_ref() {
            Some(file) => file.try_clone()?,
            None => kept.insert(blocking(keep).await?).try_clone()?,
        };
        bytes.rewind()?;
        let (mut bytes, copy) = (tokio::fs::File::from_std(bytes), folder.join(NAME));
        let mut pending = Pending::new(&copy, runtime)?;
        loop {
            let mut chunk = Vec::new();
            if (&mut bytes).take(CHUNK_BYTES).read_to_end(&mut chunk).await? == 0 {
                return pending.commit().await.map(|()| copy);
            }
            pending.append(chunk).await?;
        }
    }
}

fn keep() -> Result<File> {
    if io::stdin().is_terminal() {
        return Err(Error::input(
            "`-` stands for standard input, which is a terminal; pipe the data in, or name a file",
        ));
    }
    let mut file = tempfile::tempfile()?;
    io::copy(&mut io::stdin().lock(), &mut file).map_err(|error| Error::from(error).context(NAME))?;
    Ok(file)
}
