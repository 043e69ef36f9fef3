//! Forms that newcomers write, and the ones that work.

use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use crate::sql::syntax::is_word;

/// BigQuery's functions after `ML.`, and dgp's for each.
const BIGQUERY: [(&str, &str); 8] = [
    ("predict", "predict(model, table)"),
    ("explain_predict", "explain_predict(model, table)"),
    ("global_explain", "feature_info(model)"),
    ("evaluate", "evaluate(model, table)"),
    ("detect_anomalies", "anomalies(model, table)"),
    ("forecast", "forecast(model, horizon => 28)"),
    ("feature_info", "feature_info(model)"),
    ("training_info", "training_info(model)"),
];

/// What to write in place of one of BigQuery's functions.
pub(super) fn of_bigquery(tokens: &[TokenWithSpan]) -> Option<String> {
    tokens.windows(4).find_map(|call| {
        let is_call =
            is_word(&call[0].token, "ML") && call[1].token == Token::Period && call[3].token == Token::LParen;
        let (_, form) = BIGQUERY.iter().find(|(name, _)| is_call && is_word(&call[2].token, name))?;
        Some(format!(
            "ML.{} is BigQuery's; write SELECT * FROM {form}, without ML., MODEL or TABLE",
            call[2].token
        ))
    })
}

/// The likely remedy for a statement that does not parse.
pub(super) fn remedy(tokens: &[TokenWithSpan]) -> Option<&'static str> {
    let is_any = |token: &Token, words: &[&str]| words.iter().any(|word| is_word(token, word));
    let is_bare_query = |call: &[TokenWithSpan]| {
        is_word(&call[0].token, "cross_validate") && is_any(&call[2].token, &["SELECT", "WITH", "FROM"])
    };
    if tokens.windows(3).any(is_bare_query) {
        return Some(
            "a query as an argument goes in parentheses, as in cross_validate((SELECT …), target => 'price')",
        );
    }
    tokens.windows(3).find_map(|three| {
        let [before, word, after] = [0, 1, 2].map(|at| &three[at].token);
        let starts_query =
            is_any(word, &["SELECT", "WITH"]) || is_word(word, "FROM") && *before == Token::Comma;
        let is_operand = matches!(after, Token::Word(_) | Token::SingleQuotedString(_));
        if matches!(before, Token::LParen | Token::Comma) && is_any(word, &["MODEL", "TABLE"]) && is_operand {
            Some("an argument needs no MODEL or TABLE before it, as in predict(prices, homes)")
        } else if !starts_query {
            None
        } else if is_word(before, "COPY") {
            Some("a query goes in parentheses, as in COPY (SELECT …) TO 'file.csv'")
        } else if is_any(before, &["FROM", "JOIN", "ON", "IN"]) {
            Some("a query within another goes in parentheses, as in FROM (SELECT …)")
        } else {
            (*before == Token::Comma && is_in_a_call(tokens, &three[1]))
                .then_some("a query as an argument goes in parentheses, as in predict(prices, (SELECT …))")
        }
    })
}

/// Whether the innermost parenthesis that is open at `place` follows a name, and holds no query of its own.
fn is_in_a_call(tokens: &[TokenWithSpan], place: &TokenWithSpan) -> bool {
    let mut calls = Vec::new();
    for pair in tokens.windows(2).take_while(|pair| !std::ptr::eq(&pair[1], place)) {
        match &pair[1].token {
            Token::LParen => calls.push(matches!(pair[0].token, Token::Word(_))),
            Token::RParen => drop(calls.pop()),
            word if is_word(word, "SELECT") => {
                calls.last_mut().into_iter().for_each(|is_call| *is_call = false)
            }
            _ => {}
        }
    }
    calls.last() == Some(&true)
}
