//! One self-contained HTML page about one version of a model.
//!
//! `subject`, `accuracy`, `effects`, `series` and `versions` get the numbers; `page` puts them in words
//! and charts.

mod accuracy;
mod axis;
mod chart;
mod destination;
mod effects;
mod page;
mod series;
mod subject;
mod versions;
mod words;

use crate::files::{Source, StandardInput};
use crate::storage::Location;
use crate::{Result, Session};
use accuracy::Accuracy;
use destination::Destination;
use effects::Effect;
use subject::Subject;
use versions::Versions;

/// Everything that the page says.
struct Report {
    subject: Subject,
    /// Absent where no data was given and the method held no rows out.
    accuracy: Option<Accuracy>,
    effects: Vec<Effect>,
    series: Vec<series::Drawn>,
    versions: Versions,
}

/// Describes `model` at `output`, measured on `data` if that is given.
pub(crate) async fn write(session: &Session, model: &str, data: Option<&str>, output: &str) -> Result<()> {
    let runtime = session.engine.runtime();
    let destination = Destination::new(output)?;
    let subject = Subject::read(session, model).await?;
    let files = match data {
        Some(data) if !StandardInput::is_meant_by(data) => {
            Source::list(&Location::parse(data)?, runtime).await?.files().to_vec()
        }
        _ => Vec::new(),
    };
    destination.refuse_overwriting(&subject, &files)?;
    // Opened before the scoring, so that a place that cannot be written is an early error.
    let mut pending = destination.open(runtime)?;

    let series = subject.model.specification().series.as_ref();
    let accuracy = match data {
        Some(data) => Some(Accuracy::measure(session, &subject, data, &files).await?),
        None if series.is_some() => None,
        None => Accuracy::stored(session, &subject).await?,
    };
    let trial = accuracy.as_ref().and_then(|accuracy| accuracy.trial.as_ref());
    let (effects, series) = match series {
        Some(series) => (Vec::new(), series::read(session, &subject.model, series).await?),
        None => (effects::measure(session, &subject, trial).await?, Vec::new()),
    };
    let versions = Versions::read(session, &subject, data.zip(accuracy.as_ref())).await?;
    let report = Report { subject, accuracy, effects, series, versions };

    pending.append(page::render(&report)?.into_string().into_bytes()).await?;
    pending.sync().await?;
    pending.commit().await?;
    log::info!("wrote the report on {} to {}", report.subject.model.reference(), destination.location);
    Ok(())
}
