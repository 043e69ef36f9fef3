//! One training, from the table to the published version.

use datafusion::execution::runtime_env::RuntimeEnv;
use dgp_math::Kernel;
use sha2::{Digest, Sha256};

use super::checkpoint::Checkpoint;
use super::rows::Rows;
use super::{Fit, Fitter, Method, Run, TrainOptions, Trained};
use crate::dataflow::{BatchFiles, Flow, Runner};
use crate::features::profile;
use crate::files::SourceFile;
use crate::model::{
    Calibration, Draft, FORMAT_VERSION, GlobalPart, Likelihood, Manifest, ModelStore, OwnUnits, Specification,
};
use crate::progress::Progress;
use crate::storage::Location;
use crate::{Error, ErrorKind, Result};

/// Where a method does not divide the rows by their keys, these must be even in parts of this many rows.
const BUCKET_ROWS: u64 = 64;
/// Of the intervals whose coverage a model stores.
const STORED_LEVEL: f64 = 0.95;

/// One request to train.
pub(crate) struct Job<'a> {
    pub(crate) runner: &'a Runner,
    pub(crate) store: &'a ModelStore,
    pub(crate) options: &'a TrainOptions,
    pub(crate) method: &'a dyn Method,
    pub(crate) start: Option<OwnUnits>,
    pub(crate) inputs: Vec<SourceFile>,
    pub(crate) fingerprint: Option<String>,
    /// Whether to store nothing if the model has a version by the time this one is done.
    pub(crate) must_be_first: bool,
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
        let buckets =
            self.method.plan(options, profile.rows, runner)?.unwrap_or(profile.rows.div_ceil(BUCKET_ROWS));
        let rows = Rows::encode(runner, table, &profile, options.seed, buckets).await?;

        let checkpoint_file =
            self.store.checkpoints().join(&format!("{}.json", fingerprint(&options.given)?));
        let input = fingerprint(&(env!("CARGO_PKG_VERSION"), &profile, rows.digest, &self.start))?;
        let checkpoint = Checkpoint::open(runner.runtime(), checkpoint_file.clone(), input).await;
        let mut fitter =
            Fitter { runner, progress: &progress, spacing: &rows.spacing, checkpoint, history: Vec::new() };
        let draft = Draft::begin(self.store).await?;
        let likelihood = Likelihood::default();
        let run = Run {
            runner,
            options,
            profile: &profile,
            rows: &rows,
            likelihood,
            start: self.start.as_ref(),
            folder: draft.folder(),
        };
        let Trained { method, fit, held_out } = match self.method.train(&run, &mut fitter).await {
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
        let specification = Specification {
            encoder: profile.encoder,
            likelihood,
            global_part: GlobalPart::None,
            kernel: (&fit.theta).into(),
            method,
            calibration: held_out.as_deref().map(Calibration::measure),
        };
        let metrics = (held_out.filter(|rows| !rows.is_empty()))
            .map(|rows| likelihood.metrics(&rows, &specification.readout(STORED_LEVEL, false)));
        let manifest = Manifest {
            format_version: FORMAT_VERSION,
            created: chrono::Utc::now(),
            options: serde_json::to_value(&options.given)?,
            inputs: self.inputs,
            rows: profile.rows,
            skipped_rows: profile.skipped_rows,
            left_out: profile.left_out,
            specification,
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
