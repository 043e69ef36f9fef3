//! Chooses the transform, the warp and the global part's role, changing one at a time.

use std::sync::Arc;

use super::audition::{Audition, Tried, has_ample_rows};
use super::left_out::{can_refit, refit_beside_experts};
use super::study::{Design, Study, Transformed};
use crate::Result;
use crate::features::Power;
use crate::model::{Choice, Role};
use crate::train::{Fitter, Run, is_small};

/// A target that varies by less than this much of its mean looks the same under any power.
const LEAST_VARIATION: f64 = 0.15;
/// No power makes errors of one shape if this share of the targets are equal, as zeros often are.
const LUMPY: f64 = 0.2;
/// What each departure from the plain model must gain, as a share of the error, and then that times the rows.
const MARGIN: [f64; 2] = [0.003, 1.0];
/// The most that a whole global part gains from being refitted beside the experts.
const MOST_REFIT_GAIN: f64 = 0.06;
/// What it seems to gain when it has none to give: it has had a second fit, to errors in which every fold took part.
const REFIT_FLATTERY: f64 = 0.015;
/// The share of their error that experts are taken to lose when their rows lie e times as densely.
const GAIN_OF_DENSITY: f64 = 0.1;
const MOST_HEAD_START: f64 = 0.15;
/// Where rows are few to an input, the lowest loss is partly luck, and the mean of two models is the safer choice.
const HEDGE: f64 = 0.015;
/// In a small table a whole global part wins a near tie: it copes better with a missing feature, and will be refitted.
const PREFERENCE: f64 = 0.012;
const DENSE_ROWS: usize = 1024;
/// If the models with and without the global part differ by more than this, half of it will not do better.
const CLOSE: f64 = 0.08;

struct Search<'a, 'b> {
    run: &'a Run<'a>,
    fitter: &'a mut Fitter<'b>,
    study: &'a Arc<Study>,
    audition: Arc<Audition>,
    is_whole_table: bool,
    is_scant: bool,
    targets: Vec<(Power, Arc<Transformed>)>,
    /// The best first.
    tried: Vec<Tried>,
}

pub(super) async fn transformed(run: &Run<'_>, study: &Arc<Study>, power: Power) -> Result<Arc<Transformed>> {
    let study = Arc::clone(study);
    run.runner.compute(move || Ok(Arc::new(study.transformed(power)))).await
}

impl Search<'_, '_> {
    fn best(&self) -> Choice {
        self.tried[0].choice
    }

    fn handicap(&self, choice: Choice) -> f64 {
        let margin = MARGIN[0] + MARGIN[1] / self.study.rows.unit_count() as f64;
        let (rows, width) = (self.study.rows.table.rows, self.study.rows.table.width);
        // The model's experts lie denser than a sample's, and need help less. In a line or a plane they need next
        // to none, and what an additive fit makes of a gap there shows in no held-out row.
        let denser = if self.is_whole_table { 0.0 } else { (self.run.rows.count as f64 / rows as f64).ln() };
        let head_start = (GAIN_OF_DENSITY * denser).min(MOST_HEAD_START);
        // In a larger table the global part lacks the held-out rows too.
        let least = MARGIN[0] * if is_small(self.run.rows.count, width) { 1.0 } else { 2.0 };
        let role = match choice.global_part {
            Role::None => 0.0,
            Role::Half | Role::Whole if width <= 2 && rows > DENSE_ROWS => MOST_HEAD_START,
            Role::Whole if is_small(self.run.rows.count, width) && can_refit(self.study) => {
                least - PREFERENCE
            }
            Role::Half if self.is_scant => least - HEDGE,
            Role::Half | Role::Whole => least + head_start,
            // It has no length scales to get wrong.
            Role::Alone => 2.0 * MARGIN[0] - margin,
        };
        let warp = if choice.warped { margin + 0.5 * head_start } else { 0.0 };
        role + warp + if choice.transform == Power::None { 0.0 } else { margin }
    }

    async fn targets(&mut self, power: Power) -> Result<Arc<Transformed>> {
        if let Some((_, known)) = self.targets.iter().find(|(known, _)| *known == power) {
            return Ok(Arc::clone(known));
        }
        let targets = transformed(self.run, self.study, power).await?;
        self.targets.push((power, Arc::clone(&targets)));
        Ok(targets)
    }

    /// Gives the candidate's loss, with its handicap.
    async fn try_out(&mut self, choice: Choice) -> Result<f64> {
        if let Some(known) = self.tried.iter().find(|tried| tried.choice == choice && tried.loss.is_finite())
        {
            return Ok(known.loss);
        }
        let targets = self.targets(choice.transform).await?;
        let like = self.tried.iter().find(|tried| tried.choice.global_part == choice.global_part);
        let like = like
            .or(self.tried.iter().find(|tried| tried.choice.global_part != Role::Alone))
            .unwrap_or(&self.tried[0]);
        let tried = self.audition.try_out(self.run, self.fitter, &targets, choice, like, None).await?;
        Ok(self.rank(tried))
    }

    fn rank(&mut self, mut tried: Tried) -> f64 {
        let loss = tried.loss + self.handicap(tried.choice);
        tried.loss = loss;
        self.tried.insert(self.tried.partition_point(|known| known.loss <= loss), tried);
        loss
    }

    /// A whole global part will be refitted beside the experts. That is costly, so it is tried only where it may decide.
    async fn try_refitted(&mut self) -> Result<()> {
        let may_win = |tried: &&Tried| {
            tried.choice.global_part == Role::Whole && tried.loss < self.tried[0].loss + MOST_REFIT_GAIN
        };
        let Some(whole) =
            self.tried.iter().find(may_win).filter(|whole| whole.choice != self.best()).cloned()
        else {
            return Ok(());
        };
        let targets = self.targets(whole.choice.transform).await?;
        let (study, own, theta) = (Arc::clone(self.study), Arc::clone(&targets), whole.thetas[0].clone());
        let mut design = Design::new(&whole.inputs, Role::Whole, &targets.summary);
        let refit = move || refit_beside_experts(&study, &own, &mut design, &theta);
        let partial = Some(self.run.runner.compute(refit).await?);
        let tried =
            self.audition.try_out(self.run, self.fitter, &targets, whole.choice, &whole, partial).await?;
        self.rank(Tried { loss: tried.loss + REFIT_FLATTERY, ..tried });
        Ok(())
    }
}

/// The best candidate, with its targets. `is_whole_table` says that the study lacks only rows that are held out.
pub(super) async fn choose(
    run: &Run<'_>,
    fitter: &mut Fitter<'_>,
    study: &Arc<Study>,
    is_whole_table: bool,
) -> Result<(Tried, Arc<Transformed>)> {
    let plain = Choice { transform: run.options.transform.unwrap_or_default(), ..Choice::default() };
    let targets = transformed(run, study, plain.transform).await?;
    let (audition, tried) = Audition::new(run, fitter, study, &targets).await?;
    let can_warp = study.inputs(Choice { warped: true, ..plain }, &targets.summary) != tried[0].inputs;
    let is_scant = is_whole_table && !has_ample_rows(study.rows.unit_count(), tried[0].inputs.len());
    let targets = vec![(plain.transform, targets)];
    let mut search = Search { run, fitter, study, audition, is_whole_table, is_scant, targets, tried };

    search.try_out(plain).await?;
    let richest = Choice { warped: can_warp, global_part: Role::Whole, ..plain };
    // Where rows are scant its loss is the least steady, and a lucky one would decide the transform.
    if !is_scant {
        search.try_out(richest).await?;
    }
    let seen = study.encoder.target.seen();
    if run.options.transform.is_none()
        && study.rows.commonest_share() < LUMPY
        && seen.minimum() >= 0.0
        && seen.spread() > LEAST_VARIATION * seen.mean()
    {
        let (best, loss) = (search.best(), search.tried[0].loss);
        if search.try_out(Choice { transform: Power::Sqrt, ..best }).await? < loss + MARGIN[0] {
            search.try_out(Choice { transform: Power::Log, ..best }).await?;
        }
    }
    if is_scant {
        search.try_out(Choice { transform: search.best().transform, ..richest }).await?;
    }
    search.try_out(Choice { warped: can_warp && !search.best().warped, ..search.best() }).await?;
    let best = search.best();
    let with = search.try_out(Choice { global_part: Role::Whole, ..best }).await?;
    let without = search.try_out(Choice { global_part: Role::None, ..best }).await?;
    if is_scant || (with - without).abs() < CLOSE {
        search.try_out(Choice { global_part: Role::Half, ..best }).await?;
    }
    if is_scant {
        search.try_out(Choice { global_part: Role::Alone, warped: false, ..best }).await?;
        // The two powers were compared without a global part, which may reverse their order.
        let best = search.best();
        if run.options.transform.is_none() && best.transform != Power::None {
            let transform = if best.transform == Power::Log { Power::Sqrt } else { Power::Log };
            search.try_out(Choice { transform, ..best }).await?;
        }
    }
    if is_whole_table && can_refit(study) {
        search.try_refitted().await?;
    }
    let targets = search.targets(search.best().transform).await?;
    Ok((search.tried.swap_remove(0), targets))
}
