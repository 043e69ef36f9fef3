//! One training on series, from the table to the published version.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::logical_expr::ident;
use dgp_series::{Brief, History, Learned, Remarks, Scores};

use super::passes::{EncodeSeries, FitSeries, JoinKeys, Survey, SurveySeries, TIME, plain};
use super::{importance, pool, times};
use crate::dataflow::{BatchFiles, Call, Flow, Runner};
use crate::features::{Encoding, Power, Profile, Purpose, profile};
use crate::files::{counted, quoted};
use crate::model::{
    Blob, Cautions, Choice, Column, Concern, Draft, Evaluation, ExpertFiles, ExpertReader, ExpertWriter,
    FORMAT_VERSION, GlobalPart, Likelihood, Manifest, Metrics, Series, Specification, StoredKernel,
    StoredMethod,
};
use crate::predict::miscounted;
use crate::progress::Progress;
use crate::storage::Location;
use crate::train::{Job, Tree, spelt_number};
use crate::{Error, Result};

/// An expert holds the series whose keys hash to it: about this many rows.
const EXPERT_ROWS: u64 = 1024;
/// More than it has, so that a small table's files are many enough for the cores that fit them.
const EXPERT_BYTES: usize = 128 << 10;
/// The driver studies at most this many series, and takes no more once it holds this many numbers.
const MOST_STUDIED: [usize; 2] = [512, 1 << 22];
const MOST_INPUTS: usize = 64;
/// Backtests that miss by this many times the last season's error are worth a warning.
const WORSE: f64 = 1.1;
/// Among many series a few always use up their iterations, near the shared values that they start from.
const STRAGGLERS: f64 = 0.01;

const POWERS: [(Power, dgp_series::Power); 3] = [
    (Power::None, dgp_series::Power::None),
    (Power::Sqrt, dgp_series::Power::Sqrt),
    (Power::Log, dgp_series::Power::Log),
];

/// A table of series, profiled.
pub(crate) struct SeriesTable {
    /// As the query gives it.
    schema: SchemaRef,
    keys: usize,
    files: BatchFiles,
    profile: Profile,
}

/// Its series, packed but not fitted.
struct Packed {
    folder: Location,
    files: ExpertFiles,
    survey: Survey,
}

impl Job<'_> {
    /// The last columns of `table` are the `keys`. It gives nothing if no option asked for series, and the times are
    /// all the same.
    pub(crate) async fn read_series(&self, table: Flow, keys: usize) -> Result<Option<SeriesTable>> {
        let (runner, options, schema) = (self.runner, self.options, table.schema());
        let files = BatchFiles::write(runner, table.step(JoinKeys { keys })?).await?;
        let purpose = Purpose {
            adapts: true,
            aside: 1,
            has_group: true,
            observation: Default::default(),
            power: options.transform.unwrap_or_default(),
        };
        let mut profile = profile(runner, &files, &purpose).await?;
        profile.encoder.derived.clear();
        let time = schema.field(TIME).name();
        match profile.left_out.iter().find(|(name, _)| name == time) {
            Some(_) if options.series.asked_by.is_none() => return Ok(None),
            Some((_, reason)) => {
                return Err(Error::input(format!(
                    "column {} cannot be the time: {reason}; choose another",
                    quoted(time)
                )));
            }
            None if options.series.time.is_none() => {
                log::info!(
                    "{} is taken for `time`, so the model forecasts; `method` (--method) local would not",
                    quoted(time)
                );
            }
            None => {}
        }
        if profile.encoder.features.len() > 1 + MOST_INPUTS {
            return Err(Error::input(format!(
                "series take at most {MOST_INPUTS} other columns, not {}; choose some with --features or --exclude",
                profile.encoder.features.len() - 1
            )));
        }
        Ok(Some(SeriesTable { schema, keys, files, profile }))
    }

    /// Returns the new version, if it was stored.
    pub(crate) async fn run_on_series(self, table: SeriesTable) -> Result<Option<(u64, Manifest)>> {
        let (runner, options, progress) = (self.runner, self.options, Progress::new());
        let SeriesTable { schema, keys, files, mut profile } = table;
        let time = files.schema().field(TIME).clone();
        let hints = times::hints(&options.series, &time, &profile.encoder.features[0])?;
        profile.announce();
        progress.phase(10, "packing the series");
        let packed = pack(runner, files, &mut profile, keys).await?;
        let kept = leave_out_constants(&mut profile, &packed.survey);

        progress.phase(30, "learning what the series share, and backtesting");
        let power = options.transform.or(self.kept.map(|kept| kept.transform));
        let brief = Brief {
            hints,
            inputs: profile.encoder.features[1..]
                .iter()
                .map(|input| matches!(input.encoding, Encoding::Category { .. }))
                .enumerate()
                .collect(),
            power: POWERS.iter().find(|(ours, _)| Some(*ours) == power).map(|(_, theirs)| *theirs),
            horizon: options.series.horizon,
            iterations: options.max_iterations,
            series: packed.survey.series,
        };
        let tree =
            if let Tree::Levels(levels) = &options.tree { levels.clone() } else { vec![packed.files.count] };
        let Learned { model: shared, scores, exhibits, evaluations, converged, deviations } =
            pool::learn(runner, &tree, study(runner, &packed, &kept).await?, brief).await?;

        progress.phase(50, "fitting each series");
        let draft = Draft::begin(self.store).await?;
        let stored = async {
            let mut writer = ExpertWriter::new(runner, draft.folder(), packed.files.count, EXPERT_BYTES, 1);
            let (fit, mut remarks) = (FitSeries { shared: shared.clone(), kept }, Remarks::default());
            for remark in writer.rewrite(&packed.folder, &packed.files, |experts| experts.step(fit)).await? {
                remarks.merge(&serde_json::from_str(&remark)?);
            }
            if remarks.series != packed.survey.series {
                return Err(miscounted());
            }
            let exhibits = Blob::write(
                runner.runtime(),
                draft.folder(),
                "exhibits.json",
                serde_json::to_vec(&exhibits)?,
            )
            .await?;
            let experts = writer.finish().await?;
            let importance =
                importance::measure(runner, (draft.folder(), &experts), &shared, &profile.encoder).await?;
            Ok((experts, exhibits, remarks, importance))
        };
        let (experts, exhibits, remarks, importance) = match stored.await {
            Ok(stored) => stored,
            Err(error) => {
                draft.discard().await;
                return Err(error);
            }
        };
        let cautions = Cautions::default();
        warn_about(&remarks, scores.first(), &profile, &cautions);
        let converged = converged && remarks.unconverged as f64 <= STRAGGLERS * remarks.series as f64;
        if !converged && options.max_iterations > 0 {
            log::warn!(
                "not every fit converged within {} iterations; raise --max-iterations",
                options.max_iterations
            );
        }

        progress.phase(99, "storing the model");
        let column =
            |name: &String, kind: DataType| Column { name: name.clone(), data_type: kind.to_string() };
        let key_fields = &schema.fields()[schema.fields().len() - keys..];
        let [signal_std, noise_std] =
            deviations.map(|deviation| deviation / profile.encoder.target.transform.unit());
        let transform = POWERS
            .iter()
            .find(|(_, theirs)| *theirs == shared.power())
            .map_or(Power::None, |(ours, _)| *ours);
        let manifest = Manifest {
            format_version: FORMAT_VERSION,
            created: chrono::Utc::now(),
            options: serde_json::to_value(&options.given)?,
            inputs: self.inputs,
            rows: profile.rows,
            skipped_rows: profile.skipped_rows,
            left_out: profile.left_out,
            choice: Some(Choice { transform, ..Choice::default() }),
            metrics: scores.first().map(metrics),
            importance,
            cautions: cautions.take(),
            converged,
            history: evaluations.into_iter().map(recorded).collect(),
            specification: Specification {
                series: Some(Series {
                    time: column(
                        time.name(),
                        times::forecast_type(&time, &profile.encoder.features[0], shared.calendar.step),
                    ),
                    keys: key_fields
                        .iter()
                        .map(|field| column(field.name(), plain(field.data_type())))
                        .collect(),
                    count: remarks.series,
                    shared,
                    backtests: scores,
                }),
                encoder: profile.encoder,
                likelihood: Likelihood::default(),
                global_part: GlobalPart::None,
                kernel: StoredKernel {
                    name: Series::NAME.into(),
                    length_scales: Vec::new(),
                    signal_std,
                    noise_std,
                },
                method: StoredMethod {
                    name: Series::NAME.into(),
                    experts,
                    expert_rows: remarks.most_rows,
                    tree,
                    files: BTreeMap::from([(Series::EXHIBITS.to_string(), exhibits)]),
                    constants: serde_json::Value::Null,
                },
                calibration: None,
                link: None,
            },
        };
        let version = draft.publish(&manifest, self.fingerprint, options.promote, self.must_be_first).await?;
        self.store.remove_empty_folders();
        Ok(version.map(|version| (version, manifest)))
    }
}

/// Removes `table`, and takes the rows without a time out of the profile.
async fn pack(runner: &Runner, table: BatchFiles, profile: &mut Profile, keys: usize) -> Result<Packed> {
    let time = &mut profile.encoder.features[0];
    let untimed = std::mem::take(&mut time.nulls);
    if untimed > 0 {
        log::warn!(
            "skipped {untimed} of {}, whose time {} is NULL",
            counted(profile.rows, "row"),
            quoted(&time.name)
        );
        (profile.rows, profile.skipped_rows) = (profile.rows - untimed, profile.skipped_rows + untimed);
    }
    let (experts, folder) =
        (if keys == 0 { 1 } else { profile.rows.div_ceil(EXPERT_ROWS) as usize }, runner.scratch());
    let rows = table.scan(runner).await?.step(EncodeSeries { encoder: profile.encoder.clone(), experts })?;
    let call = Call::gp("expert", "gp_pack_series", ["key", "time", "y", "point"].map(ident).to_vec());
    let (mut writer, mut survey) =
        (ExpertWriter::new(runner, &folder, experts, EXPERT_BYTES, 1), Survey::default());
    for remark in writer.write(rows, call, |experts| experts.step(SurveySeries {})).await? {
        survey.merge(serde_json::from_str(&remark)?);
    }
    if survey.rows != profile.rows {
        return Err(miscounted());
    }
    table.remove(runner).await?;
    let files = writer.finish().await?;
    Ok(Packed { folder, files, survey })
}

/// Gives the columns, among the packed values, of the inputs that are left.
fn leave_out_constants(profile: &mut Profile, survey: &Survey) -> Vec<usize> {
    let reason = "it is constant within each series";
    for (input, varies) in profile.encoder.features.split_off(1).into_iter().zip(&survey.varies) {
        if *varies {
            profile.encoder.features.push(input);
        } else {
            log::info!("left out column `{}`: {reason}", input.name);
            profile.left_out.push((input.name, reason.into()));
        }
    }
    (0..survey.varies.len()).filter(|&column| survey.varies[column]).collect()
}

/// The series of the first experts, which are a random sample.
async fn study(runner: &Runner, packed: &Packed, kept: &[usize]) -> Result<Vec<History>> {
    let mut reader =
        ExpertReader::open(Arc::clone(runner.engine.runtime()), &packed.folder, &packed.files).await?;
    let (mut ids, mut study, mut numbers) = (0..packed.files.count, Vec::new(), 0);
    while let Some(experts) = reader.next(&mut ids).await? {
        for expert in experts["expert"].as_binary::<i64>().iter().flatten() {
            for history in History::read_all(expert)? {
                numbers += history.len() * (2 + kept.len());
                study.push(history.keeping(kept));
                if study.len() >= MOST_STUDIED[0] || numbers >= MOST_STUDIED[1] {
                    return Ok(study);
                }
            }
        }
    }
    Ok(study)
}

fn metrics(scores: &Scores) -> Metrics {
    let &Scores { forecasts, rmse, mae, r2, nlpd, coverage, interval_score, .. } = scores;
    Metrics {
        rows: forecasts,
        rmse,
        mae,
        r2,
        nlpd,
        coverage,
        interval_score: Some(interval_score),
        ..Metrics::default()
    }
}

fn recorded(dgp_series::Evaluation { stage, totals, seconds }: dgp_series::Evaluation) -> Evaluation {
    let factorised = (totals.failed == 0.0).then_some(&totals);
    Evaluation {
        stage,
        rows: totals.rows as u64,
        log_likelihood: factorised.map(|totals| totals.value),
        gradient_norm: factorised
            .map(|totals| totals.gradient.iter().map(|slope| slope * slope).sum::<f64>().sqrt()),
        seconds,
    }
}

fn warn_about(remarks: &Remarks, scores: Option<&Scores>, profile: &Profile, cautions: &Cautions) {
    let (target, time) = (quoted(&profile.encoder.target.name), quoted(&profile.encoder.features[0].name));
    if remarks.repeats > 0 {
        log::warn!(
            "{} of {} repeat the {time} of another row of their series, to within a step, and are taken as replicates; if they are different \
             series, name the columns that tell those apart in `series` (--series)",
            remarks.repeats,
            counted(profile.rows, "row")
        );
    }
    if remarks.wild > 0 {
        let message = format!(
            "left out {} whose {target} is far from all the others of its series, such as {}; if that stands for no \
             value, name it in --null-values",
            counted(remarks.wild, "row"),
            spelt_number(remarks.wildest)
        );
        cautions.warn(Concern::WildValues, message);
    }
    if remarks.dropped > 0 {
        log::warn!(
            "a series is too long to keep whole, so the model lacks the oldest {}",
            counted(remarks.dropped, "row")
        );
    }
    match scores {
        None => log::warn!(
            "no series is long enough for a backtest, so the model has no metrics, and its intervals are not measured"
        ),
        Some(&Scores { mase: Some(ours), last_season_mase: Some(theirs), .. }) if ours > WORSE * theirs => {
            let message = format!(
                "in backtests the model is worse than repeating the last season of {target} (MASE {ours:.3} against {theirs:.3}); \
             check `seasons`, and whether the series have changed lately"
            );
            cautions.warn(Concern::NoGain, message);
        }
        Some(_) => {}
    }
}
