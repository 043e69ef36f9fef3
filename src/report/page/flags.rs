//! What opens the page.

use maud::{Markup, html};

use crate::model::{Caution, Concern};

fn title(concern: Concern) -> &'static str {
    match concern {
        Concern::NoGain => "No better than the baseline",
        Concern::Giveaway => "A column gives the target away",
        Concern::WildValues => "Wild values",
        Concern::Copies => "Repeated rows",
        Concern::Coverage => "Coverage fails in part of the range",
        Concern::Other => "About the data",
    }
}

/// A message as a sentence, with what it quotes set apart.
fn sentence(message: &str) -> Markup {
    let mut letters = message.chars();
    let text: String =
        letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).chain(['.']).collect();
    html! { @for (at, part) in text.split('`').enumerate() { @if at % 2 == 0 { (part) } @else { bdi { code { (part) } } } } }
}

pub(super) fn section(flags: &[Caution], is_measured: bool) -> Markup {
    html! {
        section #flags {
            @if !flags.is_empty() {
                h2 { "Before you rely on it" }
                @for Caution { concern, message } in flags {
                    p.note.warning { strong { (title(*concern)) "." } " " (sentence(message)) }
                }
            } @else if is_measured {
                p.note { "The checks of its errors, its columns and its intervals raised no flag." }
            }
        }
    }
}
