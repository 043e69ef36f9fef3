//! One self-contained HTML page about one version of a model.
//!
//! `subject`, `accuracy`, `flags`, `importance`, `effects`, `series` and `versions` get the numbers; `page` puts them in
//! words and charts.

mod accuracy;
mod axis;
mod chart;
mod destination;
mod effects;
mod flags;
mod importance;
mod page;
mod series;
mod subject;
mod versions;
mod words;

use std::sync::Arc;

use crate::files::{Source, StandardInput};
use crate::model::Caution;
use crate::storage::Location;
use crate::{Result, Session};
use accuracy::{Accuracy, Trial};
use destination::Destination;
use effects::Effect;
use subject::Subject;
use versions::Versions;

/// Everything that the page says.
struct Report {
    subject: Subject,
    /// Absent where no data was given and the method held no rows out.
    accuracy: Option<Accuracy>,
    flags: Vec<Caution>,
    effects: Vec<Effect>,
    series: Vec<series::Drawn>,
    versions: Versions,
}

/// Describes `model` at `output`, measured on `data` if that is given.
pub(crate) async fn write(session: &Session, model: &str, data: Option<&str>, output: &str) -> Result<()> {
    let runtime = session.engine.runtime();
    let destination = Destination::new(output)?;
    let mut subject = Subject::read(session, model).await?;
    let files = match data {
        Some(data) if !StandardInput::is_meant_by(data) => {
            Source::list(&Location::parse(data)?, runtime).await?.files().to_vec()
        }
        _ => Vec::new(),
    };
    destination.refuse_overwriting(&subject, &files)?;
    // Opened before the scoring, so that a place that cannot be written is an early error.
    let mut pending = destination.open(runtime)?;

    let manifest = Arc::clone(&subject.model.manifest);
    let series = manifest.specification.series.as_ref();
    let accuracy = match data {
        Some(data) => Some(Accuracy::measure(session, &subject, data, &files).await?),
        None if series.is_some() => None,
        None => Accuracy::stored(session, &subject).await?,
    };
    let trial = accuracy.as_ref().and_then(|accuracy| accuracy.trial.as_ref());
    let (effects, series) = match series {
        Some(series) => (Vec::new(), series::read(session, &subject.model, series).await?),
        None => (study_features(session, &mut subject, trial).await?, Vec::new()),
    };
    let versions = Versions::read(session, &subject, data.zip(accuracy.as_ref())).await?;
    let flags = flags::raise(&subject, accuracy.as_ref());
    let report = Report { subject, accuracy, flags, effects, series, versions };

    pending.append(page::render(&report)?.into_string().into_bytes()).await?;
    pending.sync().await?;
    pending.commit().await?;
    log::info!("wrote the report on {} to {}", report.subject.model.reference(), destination.location);
    Ok(())
}

/// Ranks a table's features if they are not ranked, and gives their effects.
async fn study_features(
    session: &Session,
    subject: &mut Subject,
    trial: Option<&Trial>,
) -> Result<Vec<Effect>> {
    if subject.features.is_empty() {
        return Ok(Vec::new());
    }
    let prober = session.prober(&subject.model)?;
    let Some(trial) = trial else { return effects::measure(&prober, subject, &prober.sample().await?).await };
    if subject.model.manifest.importance.is_none()
        && let Some(measured) =
            importance::measure(&prober, &subject.model.specification().encoder, trial).await?
    {
        subject.rank_by(&measured);
    }
    effects::measure(&prober, subject, &trial.values).await
}
