//! Training: profile the table, assign its rows to experts, fit, and publish a version.

mod checkpoint;
mod fit;
mod local;
mod objective;
mod options;
mod paper;
mod rows;
mod search;

use datafusion::execution::runtime_env::RuntimeEnv;
use dgp_math::{Hyperparameters, Kernel};
use sha2::{Digest, Sha256};

use crate::dataflow::{BatchFiles, Flow, Runner};
use crate::features::{Profile, profile};
use crate::files::SourceFile;
use crate::model::{
    Calibration, Draft, FORMAT_VERSION, Manifest, Method, Metrics, ModelStore, OwnUnits, Parts,
};
use crate::progress::Progress;
use crate::storage::Location;
use crate::{Error, ErrorKind, Result};
use checkpoint::Checkpoint;
use fit::{Fit, Fitter, usual_start};
pub(crate) use local::OfferRows;
pub(crate) use options::{GivenOptions, TrainOptions};
use paper::Layout;
use rows::Rows;
pub(crate) use rows::{EncodeRows, SaltRepeats};

/// One request to train.
pub(crate) struct Job<'a> {
    pub(crate) runner: &'a Runner,
    pub(crate) store: &'a ModelStore,
    pub(crate) options: &'a TrainOptions,
    pub(crate) start: Option<OwnUnits>,
    pub(crate) inputs: Vec<SourceFile>,
    pub(crate) fingerprint: Option<String>,
    /// Whether to store nothing if the model has a version by the time this one is done.
    pub(crate) must_be_first: bool,
}

/// What a method has to work with.
#[derive(Clone, Copy)]
struct Run<'a> {
    runner: &'a Runner,
    options: &'a TrainOptions,
    profile: &'a Profile,
    rows: &'a Rows,
    start: Option<&'a OwnUnits>,
    /// The new version's folder.
    folder: &'a Location,
}

/// What a method makes.
struct Trained {
    parts: Parts,
    fit: Fit,
    calibration: Option<Calibration>,
    metrics: Option<Metrics>,
}

impl Run<'_> {
    /// The kernels to choose from.
    fn kernels(&self) -> Vec<Kernel> {
        match self.options.kernel.or_else(|| self.start?.kernel().ok()?) {
            Some(kernel) => vec![kernel],
            None if self.options.choose_kernel && self.start.is_none() => Kernel::ALL.to_vec(),
            None => vec![Kernel::SquaredExponential],
        }
    }

    fn start_with(&self, kernel: Kernel) -> Result<Hyperparameters> {
        self.start.map_or_else(
            || usual_start(kernel, &self.rows.spacing, 1.0),
            |given| given.standardise(kernel, self.profile),
        )
    }
}

/// A short, stable hash of anything that can be written as JSON.
pub(crate) fn fingerprint(content: &impl serde::Serialize) -> Result<String> {
    Ok(Sha256::digest(serde_json::to_vec(content)?)[..16].iter().map(|byte| format!("{byte:02x}")).collect())
}

/// Reads a `--hyperparameters` file.
pub(crate) async fn read_hyperparameters(
    runtime: &RuntimeEnv,
    file: &Location,
    options: &TrainOptions,
) -> Result<OwnUnits> {
    let json = file.read(runtime).await?;
    let given: OwnUnits = serde_json::from_slice(json.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(&json))
        .map_err(|error| {
            Error::input(format!(
                "{file} must be JSON with length_scales by column, signal_std and noise_std: {error}"
            ))
        })?;
    match (given.kernel().map_err(|error| error.context(file))?, options.kernel) {
        (Some(theirs), Some(ours)) if theirs != ours => Err(Error::input(format!(
            "{file} is for the kernel {}, but --kernel is {}; make them agree",
            theirs.name(),
            ours.name()
        ))),
        _ => Ok(given),
    }
}

impl Job<'_> {
    /// Trains on `table`, whose first column is the target, and returns the new version, if it was stored.
    pub(crate) async fn run(self, table: Flow) -> Result<Option<(u64, Manifest)>> {
        let (runner, options, progress) = (self.runner, self.options, Progress::new());
        progress.phase(0, "reading the table");
        let table = BatchFiles::write(runner, table).await?;
        let profile = profile(runner, &table).await?;
        if let (Some(file), Some(given)) = (&options.hyperparameters, &self.start) {
            let checked = given
                .check_names(&profile)
                .and_then(|()| given.standardise(Kernel::SquaredExponential, &profile));
            checked.map_err(|error| error.context(file))?;
        }
        let layout = (options.method != Method::Local)
            .then(|| Layout::new(options, profile.rows, runner))
            .transpose()?;
        let buckets = match layout {
            Some(layout) if options.method != Method::Sod => layout.experts,
            _ => profile.rows.div_ceil(64),
        };
        let rows = Rows::encode(runner, table, &profile, options.seed, buckets).await?;

        let checkpoint_file =
            self.store.checkpoints().join(&format!("{}.json", fingerprint(&options.given)?));
        let input = fingerprint(&(env!("CARGO_PKG_VERSION"), &profile, rows.digest, &self.start))?;
        let checkpoint = Checkpoint::open(runner.runtime(), checkpoint_file.clone(), input).await;
        let mut fitter =
            Fitter { runner, progress: &progress, spacing: &rows.spacing, checkpoint, history: Vec::new() };
        let draft = Draft::begin(self.store).await?;
        let run = Run {
            runner,
            options,
            profile: &profile,
            rows: &rows,
            start: self.start.as_ref(),
            folder: draft.folder(),
        };
        let trained = match layout {
            Some(layout) => paper::train(&run, &mut fitter, layout).await,
            None => local::train(&run, &mut fitter).await,
        };
        let Trained { parts, fit, calibration, metrics } = match trained {
            Ok(trained) => trained,
            Err(error) => {
                // After a fault the same command can resume; bad input would only fail again.
                if error.kind() == ErrorKind::Input {
                    Checkpoint::remove(runner.runtime(), &checkpoint_file).await;
                }
                draft.discard().await;
                return Err(error);
            }
        };
        warn_about(&fit, options, profile.rows);

        progress.phase(99, "storing the model");
        let manifest = Manifest {
            format_version: FORMAT_VERSION,
            created: chrono::Utc::now(),
            options: serde_json::to_value(&options.given)?,
            inputs: self.inputs,
            profile,
            parts,
            calibration,
            metrics,
            converged: fit.converged,
            history: fitter.history,
        };
        let version = draft.publish(&manifest, self.fingerprint, options.promote, self.must_be_first).await?;
        Checkpoint::remove(runner.runtime(), &checkpoint_file).await;
        self.store.remove_empty_folders();
        Ok(version.map(|version| (version, manifest)))
    }
}

fn warn_about(fit: &Fit, options: &TrainOptions, rows: u64) {
    if fit.jittered > 0.0 {
        log::warn!(
            "{} of the experts' matrices needed jitter to factorise; the noise is very small for these rows",
            fit.jittered
        );
    }
    if rows <= 2 && options.hyperparameters.is_none() {
        log::warn!("so few rows say nothing about the hyperparameters, which keep their starting values");
    } else if !fit.converged && options.max_iterations > 0 {
        log::warn!(
            "the fit did not converge within {} iterations; the model has the best hyperparameters found. Raise --max-iterations, or try another --kernel",
            options.max_iterations
        );
    }
}
