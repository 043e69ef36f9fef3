//! What a store's error means, and what to do about it.

use std::io;

use super::Location;
use crate::error::{Condition, Error, ErrorKind, causes};
use crate::foreign_text::{StoreReply, store_reply};

impl Location {
    /// Turns the store's error about this location into one that names it and the remedy.
    pub(crate) fn explain(&self, error: object_store::Error) -> Error {
        let explained = match cause::<Error>(&error) {
            None if self.is_local() => self.explain_local(&error),
            _ => self.explain_remote(&error),
        };
        explained.with_condition(Condition::Store)
    }

    /// The same for an error of the local file system.
    pub(crate) fn explain_io(&self, error: &io::Error) -> Error {
        use io::ErrorKind::*;
        match error.kind() {
            NotFound => Error::not_found(format!("{self} does not exist")),
            NotADirectory => {
                Error::input(format!("cannot use {self}: part of that path is a file, not a folder"))
            }
            IsADirectory => Error::input(format!("{self} is a folder, not a file")),
            PermissionDenied | ReadOnlyFilesystem => {
                Error::new(ErrorKind::Denied, format!("access to {self} was denied: {error}"))
            }
            StorageFull | QuotaExceeded | FileTooLarge => self.no_space(&error.to_string()),
            _ => Error::failed(format!("{self}: {error}")),
        }
    }

    fn explain_local(&self, error: &object_store::Error) -> Error {
        match (error, cause::<io::Error>(error)) {
            (object_store::Error::NotFound { .. }, _) => self.explain_io(&io::ErrorKind::NotFound.into()),
            (_, Some(error)) => self.explain_io(error),
            (_, None) => Error::failed(format!("{self}: {error}")),
        }
    }

    /// A server's reply can repeat the signed request, token included, so only its error code is passed on.
    pub(super) fn explain_remote(&self, error: &object_store::Error) -> Error {
        use object_store::Error::*;
        if let Some(explained) = cause::<Error>(error) {
            return explained.clone();
        }
        let text = error.to_string();
        let StoreReply { status, code, is_bare_redirect } = store_reply(&text);
        let reply = [status, code].into_iter().flatten().collect::<Vec<_>>().join(", ");
        let has_status = |prefix: &str| status.is_some_and(|status| status.starts_with(prefix));

        if matches!(code, Some("NoSuchBucket" | "ContainerNotFound")) {
            let bucket = self.store_url();
            Error::input(format!(
                "the bucket {bucket} does not exist; create it, or check its name and the endpoint"
            ))
        } else if matches!(error, NotFound { .. }) {
            Error::not_found(format!("{self} does not exist"))
        } else if matches!(error, PermissionDenied { .. } | Unauthenticated { .. })
            || has_status("401")
            || has_status("403")
            || matches!(code, Some("AccessDenied" | "ExpiredToken" | "InvalidToken"))
        {
            Error::new(
                ErrorKind::Denied,
                format!("access to {self} was denied ({reply}); check the credentials and what they may do"),
            )
        } else if has_status("507") || code == Some("QuotaExceeded") {
            self.no_space(&reply)
        } else if has_status("301") || is_bare_redirect {
            Error::input(format!("the bucket of {self} is in another region; set AWS_REGION"))
        } else if !reply.is_empty() {
            Error::failed(format!("the store failed a request for {self} ({reply})"))
        } else if cause::<object_store::client::HttpError>(error).is_some() {
            let root = causes(error).last().unwrap_or(error);
            Error::failed(format!(
                "cannot reach the store of {self} ({root}); check the endpoint and the network"
            ))
        } else {
            Error::failed(format!("{self}: {text}"))
        }
    }

    fn no_space(&self, detail: &str) -> Error {
        Error::failed(format!("no space is left for {self} ({detail}); free some, or write elsewhere"))
    }
}

fn cause<T: std::error::Error + 'static>(error: &object_store::Error) -> Option<&T> {
    causes(error).find_map(|cause| cause.downcast_ref())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_disk_is_named() {
        let source = Box::new(io::Error::from(io::ErrorKind::StorageFull));
        let error =
            Location::parse("/models/m").unwrap().explain(object_store::Error::Generic { store: "", source });
        assert!(error.to_string().starts_with("no space is left for /models/m"), "{error}");
    }

    #[test]
    fn a_reply_that_repeats_the_request_is_not_passed_on() {
        let reply = "Server returned non-2xx status code: 403 Forbidden: <Error><Code>SignatureDoesNotMatch</Code>\
                     <CanonicalRequest>x-amz-security-token:hunter2</CanonicalRequest></Error>";
        let error = object_store::Error::Generic { store: "S3", source: reply.into() };
        let error = Location::parse("s3://bucket/a").unwrap().explain(error);
        assert_eq!(error.kind(), ErrorKind::Denied);
        assert!(error.to_string().contains("(403 Forbidden, SignatureDoesNotMatch)"), "{error}");
        assert!(!error.to_string().contains("hunter2"));
    }
}
