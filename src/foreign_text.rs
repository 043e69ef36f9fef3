//! Every place where a dependency says what went wrong only in words. Nothing else reads a message.
//!
//! The tests here provoke the real messages where one process can. Those of Ballista and of a store's replies
//! are pinned by the cluster's tests, which fail if they are not recognised.

/// What one of DataFusion's messages is about.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Complaint<'a> {
    UnknownTable(&'a str),
    UnknownTableFunction(&'a str),
    UnknownFunction,
    TableExists,
    Unsupported,
    BadParquet,
}

pub(crate) fn complaint(message: &str) -> Option<Complaint<'_>> {
    let name_after = |start: &str| message.strip_prefix(start)?.split('\'').next()?.rsplit('.').next();
    let named = (name_after("table '").map(Complaint::UnknownTable))
        .or_else(|| name_after("table function '").map(Complaint::UnknownTableFunction));
    named.or(match message {
        _ if message.starts_with("Invalid function ") => Some(Complaint::UnknownFunction),
        _ if message.starts_with("Unsupported SQL") => Some(Complaint::Unsupported),
        _ if message.ends_with("' already exists") => Some(Complaint::TableExists),
        // Ballista's shuffle writer passes on only the `Debug` text of its input's error.
        _ if message.contains("ParquetError(") => Some(Complaint::BadParquet),
        _ => None,
    })
}

/// The system's code, from the `Debug` text that the shuffle's writer and DataFusion's spill files pass on.
pub(crate) fn os_error_code(text: &str) -> Option<i32> {
    between(text, "Os { code: ", ",")?.parse().ok()
}

/// Whether the tokenizer ran into the end of the text within a quote or a comment.
pub(crate) fn is_unfinished_sql(message: &str) -> bool {
    ["Unterminated", "EOF"].iter().any(|word| message.contains(word))
}

/// serde_json's reason, without the place, which it counts from the start of the value.
pub(crate) fn json_reason(error: &serde_json::Error) -> String {
    let message = error.to_string();
    message.split(" at line ").next().unwrap_or_default().into()
}

/// Whether Ballista failed a job because of its executors, and not because it could not cut the plan.
pub(crate) fn blames_executors(message: &str) -> bool {
    ["Job failed", "all executors were lost"].iter().any(|start| message.starts_with(start))
}

/// Whether Ballista only misses the operators' metrics, which our executors do not send.
pub(crate) fn misses_metrics(message: &str) -> bool {
    message.starts_with("The metrics for stage")
}

/// What a store answered, from object_store's message.
pub(crate) struct StoreReply<'a> {
    /// Such as `403 Forbidden`.
    pub(crate) status: Option<&'a str>,
    /// Such as `AccessDenied`.
    pub(crate) code: Option<&'a str>,
    pub(crate) is_bare_redirect: bool,
}

pub(crate) fn store_reply(message: &str) -> StoreReply<'_> {
    StoreReply {
        status: between(message, "status code: ", ":"),
        code: between(message, "<Code>", "</Code>"),
        is_bare_redirect: message.contains("redirect without LOCATION"),
    }
}

fn between<'a>(text: &'a str, open: &str, close: &str) -> Option<&'a str> {
    Some(text.split_once(open)?.1.split_once(close)?.0)
}

#[cfg(test)]
mod tests {
    use datafusion::error::DataFusionError;
    use datafusion::parquet::errors::ParquetError;
    use datafusion::prelude::SessionContext;
    use datafusion::sql::sqlparser::dialect::GenericDialect;
    use datafusion::sql::sqlparser::tokenizer::Tokenizer;

    use super::*;

    #[tokio::test]
    async fn datafusion_still_words_its_complaints_so() {
        let context = SessionContext::new();
        context.sql("CREATE TABLE t (a INT)").await.unwrap();
        for (sql, expected) in [
            ("SELECT * FROM absent", Some(Complaint::UnknownTable("absent"))),
            ("SELECT * FROM absent(1)", Some(Complaint::UnknownTableFunction("absent"))),
            ("SELECT absent(1)", Some(Complaint::UnknownFunction)),
            ("CREATE TABLE t (a INT)", Some(Complaint::TableExists)),
            ("GRANT SELECT ON t TO nobody", Some(Complaint::Unsupported)),
            ("SELECT b FROM t", None),
        ] {
            let error = context.sql(sql).await.unwrap_err();
            assert_eq!(complaint(&error.find_root().message()), expected, "{sql}");
        }
        let wrapped = format!("{:?}", DataFusionError::from(ParquetError::EOF(String::new())));
        assert_eq!(complaint(&wrapped), Some(Complaint::BadParquet));
    }

    #[test]
    fn the_parsers_and_the_system_still_word_theirs_so() {
        for (sql, is_unfinished) in
            [("'a", true), ("\"a", true), ("/* a", true), ("$$a", true), ("U&'\\z'", false)]
        {
            let error = Tokenizer::new(&GenericDialect, sql).tokenize().unwrap_err();
            assert_eq!(is_unfinished_sql(&error.message), is_unfinished, "{sql}: {error}");
        }
        assert_eq!(json_reason(&serde_json::from_str::<u8>("x").unwrap_err()), "expected value");
        assert_eq!(os_error_code(&format!("{:?}", std::io::Error::from_raw_os_error(28))), Some(28));
    }
}
