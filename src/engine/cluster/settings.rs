//! A job's settings, which travel as text with every job and every task.
//!
//! Parsing them and copying a session's functions costs more than a short task does, and nearly every
//! job has the same ones as the job before.

use std::sync::Mutex;

use ballista_core::serde::protobuf::KeyValuePair;

use super::lock;

/// What was made from the latest settings.
pub(super) struct BySettings<T>(Mutex<Option<(Vec<KeyValuePair>, T)>>);

impl<T> Default for BySettings<T> {
    fn default() -> Self {
        Self(Mutex::new(None))
    }
}

impl<T: Clone> BySettings<T> {
    pub(super) fn get(&self, settings: &[KeyValuePair], make: impl FnOnce() -> T) -> T {
        let mut latest = lock(&self.0);
        latest.take_if(|(known, _)| known != settings);
        latest.get_or_insert_with(|| (settings.to_vec(), make())).1.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn other_settings_never_get_the_remembered_value() {
        let setting = |value: &str| [KeyValuePair { key: "k".into(), value: Some(value.into()) }];
        let latest = BySettings::default();
        let found = [("a", 1), ("a", 2), ("b", 3), ("a", 4)]
            .map(|(value, made)| latest.get(&setting(value), || made));
        assert_eq!(found, [1, 1, 3, 4]);
    }
}
