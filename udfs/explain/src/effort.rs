//! How large a surrogate is.

#[derive(Clone, Copy)]
pub struct Effort {
    pub(crate) hybrids: usize,
    pub(crate) bumps: usize,
    /// The bumps' widths are those of an exact GP on this many hybrids.
    pub(crate) tuned_rows: usize,
    /// Of a second, finer curve for each number, if there is to be one.
    pub(crate) fine_pieces: Option<usize>,
}

impl Effort {
    pub const USUAL: Self = Self { hybrids: 6144, bumps: 768, tuned_rows: 512, fine_pieces: None };
    /// Its bumps take some 230 MB while they are fitted.
    pub const THOROUGH: Self =
        Self { hybrids: 16_384, bumps: 1280, tuned_rows: 1024, fine_pieces: Some(128) };
}
