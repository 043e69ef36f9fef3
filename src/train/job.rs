//! One training, from the table to the published version.

use datafusion::execution::runtime_env::RuntimeEnv;
use dgp_math::Kernel;
use sha2::{Digest, Sha256};

use super::checkpoint::Checkpoint;
use super::rows::Rows;
use super::sampled::Sampled;
use super::values::read_values;
use super::{Adaptation, Adapted, Fit, Fitter, Method, Run, TrainOptions, Trained};
use crate::dataflow::{Flow, Runner};
use crate::features::{Intake, Purpose, Task, profile};
use crate::files::SourceFile;
use crate::model::{
    Calibration, Cautions, Choice, Concern, Draft, FORMAT_VERSION, GlobalPart, Importance, Likelihood,
    Manifest, Metrics, ModelStore, OwnUnits, SAMPLE, Specification, packed_sample,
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
    /// What a warm start keeps.
    pub(crate) kept: Option<Choice>,
    /// That of the version which a warm start follows.
    pub(crate) earlier_task: Option<Task>,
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
    warn_if_adapted(file, &json, options);
    match (given.kernel().map_err(|error| error.context(file))?, options.kernel) {
        (Some(theirs), Some(ours)) if theirs != ours => Err(Error::input(format!(
            "{file} is for the kernel {}, but --kernel is {}; make them agree",
            theirs.name(),
            ours.name()
        ))),
        _ => Ok(given),
    }
}

/// The row of `model_info` is such a file, but says only a part of what an adapted model is.
fn warn_if_adapted(file: &Location, json: &[u8], options: &TrainOptions) {
    let Ok(row) = serde_json::from_slice::<serde_json::Value>(json) else { return };
    let differs = |name: &str, ours: &str| row[name].as_str().is_some_and(|theirs| theirs != ours);
    if differs("global_part", "none")
        || differs("transform", options.transform.unwrap_or_default().name())
        || row["warped"] == true
    {
        log::warn!(
            "{file} is from a model with a transform, warped inputs or a global part, which this one will lack; \
             to keep those, use --warm-start"
        );
    }
}

impl<'a> Job<'a> {
    /// Trains on `table`, whose first column is the target, and returns the new version, if it was stored.
    pub(crate) async fn run(mut self, table: Flow, intake: Intake) -> Result<Option<(u64, Manifest)>> {
        let (runner, options, progress) = (self.runner, self.options, Progress::new());
        progress.phase(0, "reading the table");
        let (table, observation) = intake.read(runner, table).await?;
        if self.earlier_task.is_some_and(|task| task != observation.task()) {
            log::info!("the current version has another task, so training starts afresh");
            (self.start, self.kept) = (None, None);
        }
        let likelihood = Likelihood::of(observation.family());
        let adapts = self.method.adapts(options) || observation.family().is_some();
        let power = options.transform.unwrap_or_default();
        let purpose =
            Purpose { adapts, aside: intake.aside(), has_group: intake.has_group, observation, power };
        let profile = profile(runner, &table, &purpose).await?;
        profile.announce();
        if let (Some(file), Some(given)) = (&options.hyperparameters, &self.start) {
            let checked = given
                .check_names(&profile)
                .and_then(|()| given.standardise(Kernel::SquaredExponential, &profile));
            checked.map_err(|error| error.context(file))?;
        }
        let buckets =
            self.method.plan(options, profile.rows, runner)?.unwrap_or(profile.rows.div_ceil(BUCKET_ROWS));
        let cautions = Cautions::default();
        let (profile, rows) = if adapts {
            read_values(runner, table, profile, &purpose, options, buckets, &cautions).await?
        } else {
            let rows = Rows::encode(runner, table, &profile, options.seed, buckets).await?;
            (profile, rows)
        };
        let sampled = Sampled::new(runner, &rows, &profile.encoder, adapts).await?;

        let checkpoint_file =
            self.store.checkpoints().join(&format!("{}.json", fingerprint(&options.given)?));
        let input = fingerprint(&(env!("CARGO_PKG_VERSION"), &profile, rows.digest, &self.start, self.kept))?;
        let checkpoint = Checkpoint::open(runner.runtime(), checkpoint_file.clone(), input).await;
        let mut fitter = Fitter {
            runner,
            progress: &progress,
            spacing: rows.spacing.clone(),
            checkpoint,
            history: Vec::new(),
        };
        let draft = Draft::begin(self.store).await?;
        let run = Run {
            runner,
            options,
            profile: &profile,
            rows: &rows,
            likelihood,
            start: self.start.as_ref(),
            kept: self.kept,
            folder: draft.folder(),
            cautions: &cautions,
        };
        let train = async {
            let mut trained = self.method.train(&run, &mut fitter).await?;
            trained.method.files.extend(run.write_files([(SAMPLE, packed_sample(sampled.kept()))]).await?);
            let (encoder, theta) = (profile.encoder.clone(), trained.fit.theta.clone());
            Ok::<_, Error>((trained, runner.compute(move || sampled.by_stand_in(&encoder, &theta)).await?))
        };
        let (Trained { method, fit, held_out, adapted }, of_stand_in) = match train.await {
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
        let (profile, choice, adaptation) = match adapted {
            Some(Adapted { profile, choice, adaptation }) => (profile, Some(choice), Some(adaptation)),
            None => (profile, None, None),
        };
        let mut importance = None;
        let (global_part, widening, link, linked_metrics) = match adaptation {
            Some(Adaptation::Number { global_part, widening, held_units }) => {
                (global_part, Some((widening, held_units)), None, None)
            }
            Some(Adaptation::Link(link, rows)) => {
                let metrics = Metrics::of_link(&link, &profile.encoder.observation, &rows, STORED_LEVEL);
                importance = Importance::new(&profile.encoder).of_link(&rows, &link);
                (GlobalPart::None, None, Some(link), metrics)
            }
            None => (GlobalPart::None, None, None, None),
        };
        let has_known_noise = profile.encoder.observation.noise.is_some();
        let power = profile.encoder.target.transform.power();
        let mut specification = Specification {
            encoder: profile.encoder,
            likelihood,
            global_part,
            kernel: (&fit.theta).into(),
            method,
            calibration: held_out
                .as_deref()
                .map(|rows| Calibration::measure(rows, widening, power).with_own_latent(has_known_noise)),
            link,
            series: None,
        };
        let held_out = held_out.filter(|rows| !rows.is_empty());
        if let Some(rows) = &held_out {
            specification.choose_smear(rows);
        }
        let (encoder, readout) = (&specification.encoder, specification.readout(STORED_LEVEL, false));
        let shuffled = held_out.as_ref().filter(|_| adapts).unwrap_or(&of_stand_in);
        let importance = importance.or_else(|| Importance::new(encoder).of_numbers(shuffled, &readout));
        let metrics = held_out.map(|rows| Metrics::of_numbers(&rows, &readout)).or(linked_metrics);
        let judged = metrics.as_ref().filter(|_| !encoder.features.is_empty());
        if let Some(message) = judged.and_then(|metrics| metrics.uselessness(&encoder.target.name)) {
            cautions.warn(Concern::NoGain, message);
        }
        let manifest = Manifest {
            format_version: FORMAT_VERSION,
            created: chrono::Utc::now(),
            options: serde_json::to_value(&options.given)?,
            inputs: self.inputs,
            rows: profile.rows,
            skipped_rows: profile.skipped_rows,
            left_out: profile.left_out,
            specification,
            choice,
            metrics,
            importance,
            cautions: cautions.take(),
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
