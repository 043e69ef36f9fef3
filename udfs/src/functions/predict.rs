//! `gp_predict` and `gp_predict_latent`.

use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;
use dgp_math::internal::{Blend, Block, InstructionSet, SolvedExpert, Sums};
use dgp_math::{Expert, Rule};

use crate::aggregate::Aggregate;
use crate::arguments::{Kind, Outcome, Row};
use crate::cache::posterior;

#[user_doc(
    doc_section(label = "Aggregate functions"),
    description = "Sums, for each row of a block, what each expert adds to the rule. Group by the block.",
    syntax_example = "gp_predict(expert, block, kernel, rule)",
    argument(
        name = "expert",
        description = "From `gp_pack` or `gp_pack_nearest`, or for `local` from `gp_solve`."
    ),
    argument(name = "block", description = "From `gp_block`."),
    argument(name = "kernel", description = "From `gp_kernel`."),
    argument(
        name = "rule",
        description = "`poe`, `gpoe`, `bcm`, `rbcm` or `local`. A JSON object in its place is `local` with the constants of a model's `blend`, which gives a term more for each `further` latent function."
    )
)]
#[derive(Default)]
pub(super) struct Predict;

impl Aggregate for Predict {
    const NAME: &str = "gp_predict";
    const ARGUMENTS: &[Kind] = &[Kind::Packed, Kind::Packed, Kind::Packed, Kind::Text];
    type State = Sums;

    fn documentation(&self) -> Option<&Documentation> {
        self.doc()
    }

    fn update(&mut self, sums: &mut Sums, row: &Row) -> Outcome {
        add_terms(sums, row, false)
    }
}

#[user_doc(
    doc_section(label = "Aggregate functions"),
    description = "As `gp_predict`, with the same means, but a solved expert's variance comes from all its rows. That takes a factorisation.",
    syntax_example = "gp_predict_latent(expert, block, kernel, rule)"
)]
#[derive(Default)]
pub(super) struct PredictLatent;

impl Aggregate for PredictLatent {
    const NAME: &str = "gp_predict_latent";
    const ARGUMENTS: &[Kind] = Predict::ARGUMENTS;
    type State = Sums;

    fn documentation(&self) -> Option<&Documentation> {
        self.doc()
    }

    fn update(&mut self, sums: &mut Sums, row: &Row) -> Outcome {
        add_terms(sums, row, true)
    }
}

fn add_terms(sums: &mut Sums, row: &Row, latent: bool) -> Outcome {
    let (solved, theta) = (SolvedExpert::read_all(row.packed(0))?, row.kernel(2)?);
    let (Block { ids, weights, x, .. }, (rule, blend)) =
        (Block::from_bytes(row.packed(1))?, rule_and_blend(row.text(3))?);
    let in_full =
        |part: &Expert| posterior(row, part, &theta, rule == Rule::Local)?.predict_for(&blend, &x, ids.len());
    if solved.is_empty() {
        let parts = row.parts(0)?;
        return parts.iter().try_for_each(|part| match rule {
            Rule::Local => sums.add(&ids, &blend.terms(&theta, &in_full(part)?, &weights, parts.len())),
            _ => sums.add(&ids, &rule.terms(&theta, &in_full(part)?, &weights, parts.len())),
        });
    }
    if rule != Rule::Local {
        return Err(dgp_math::Error::Invalid(format!(
            "a solved expert is for the rule `local`, not `{}`",
            rule.name()
        )));
    }
    for part in &solved {
        let (predictions, further) =
            part.predict_all(InstructionSet::best(), &theta, &blend, &x, ids.len())?;
        let spreads = latent.then(|| in_full(&part.unsolved(&theta)?)).transpose()?;
        let spreads = spreads.as_ref().unwrap_or(&predictions);
        sums.add(&ids, &blend.terms_with(&theta, (&predictions, &further), spreads, &weights, solved.len()))?;
    }
    Ok(())
}

fn rule_and_blend(text: &str) -> Outcome<(Rule, Blend)> {
    if !text.starts_with('{') {
        return Ok((text.parse()?, Blend::PLAIN));
    }
    let blend = serde_json::from_str(text).map_err(|error| {
        dgp_math::Error::Invalid(format!("the rule is not the constants of a blend: {error}"))
    })?;
    Ok((Rule::Local, blend))
}
