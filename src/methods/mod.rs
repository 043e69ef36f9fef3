//! The methods, one module each. Nothing outside a method's module knows it by name.

mod committee;
mod exact;
mod fitc;
mod grbcm;
mod local;
mod random_experts;
mod sod;
#[cfg(test)]
mod tests;

use crate::model::{Model, Specification};
use crate::predict::Scoring;
use crate::train::{GivenOptions, Method, TrainOptions};
use crate::{Error, Result};

/// The default comes first.
pub(crate) const ALL: &[&dyn Method] = &[
    &local::Local,
    &committee::RBCM,
    &committee::BCM,
    &committee::GPOE,
    &committee::POE,
    &grbcm::Grbcm,
    &exact::Exact,
    &sod::SubsetOfData,
    &fitc::Fitc,
];

pub(crate) fn find(name: &str) -> Result<&'static dyn Method> {
    let method = ALL.iter().copied().find(|method| method.name() == name);
    method.ok_or_else(|| {
        Error::input(format!("the model's method is `{name}`, which this dgp lacks; upgrade dgp"))
    })
}

/// None for a model of series.
pub(crate) fn scoring_of(model: &Model) -> Result<Option<&'static dyn Scoring>> {
    let Specification { method, series, .. } = model.specification();
    series.is_none().then(|| Ok(find(&method.name)? as _)).transpose()
}

/// The options, if they suit each other and their method.
pub(crate) fn check_options(given: GivenOptions) -> Result<TrainOptions> {
    let options = TrainOptions::check(given, &ALL.iter().map(|method| method.name()).collect::<Vec<_>>())?;
    let method = find(options.method)?;
    method.check(&options)?;
    options.task.check_method(method)?;
    if options.group.is_some() && !method.adapts(&options) {
        return Err(Error::input(format!(
            "`{}` holds no rows out, so it cannot take `group` (--group); leave `method` out, or use --exclude",
            options.method
        )));
    }
    Ok(options)
}
