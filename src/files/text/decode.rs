//! Turns bytes in any usual encoding into UTF-8, and never replaces a byte in silence.

use std::collections::HashSet;
use std::io::{self, Read};

use chardetng::EncodingDetector;
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::Error;

const CHUNK: usize = 64 << 10;

/// Valid UTF-8 without a byte-order mark.
///
/// Where neither a mark nor the user names the encoding, the choice waits for the first byte that
/// is not ASCII, however late it comes.
pub(super) struct Decoded<R> {
    bytes: R,
    declared: Option<&'static Encoding>,
    decoder: Option<Decoder>,
    guess: Option<&'static Encoding>,
    text: io::Cursor<Vec<u8>>,
    /// How many line feeds and carriage returns came before.
    breaks: [usize; 2],
    started: bool,
    ended: bool,
}

impl<R: Read> Decoded<R> {
    pub(super) fn new(bytes: R, declared: Option<&'static Encoding>) -> Self {
        let text = io::Cursor::default();
        Self {
            bytes,
            declared,
            decoder: None,
            guess: None,
            text,
            breaks: [0; 2],
            started: false,
            ended: false,
        }
    }

    /// The legacy encoding that the text read so far was taken to have.
    pub(super) fn guess(&self) -> Option<&'static Encoding> {
        self.guess
    }

    fn read_chunk(&mut self, chunk: &mut Vec<u8>) -> io::Result<()> {
        self.ended = (&mut self.bytes).take(CHUNK as u64).read_to_end(chunk)? < CHUNK;
        Ok(())
    }

    fn refill(&mut self) -> io::Result<()> {
        let mut chunk = Vec::with_capacity(CHUNK);
        self.read_chunk(&mut chunk)?;
        if !std::mem::replace(&mut self.started, true) {
            let marked = Encoding::for_bom(&chunk).map(|(encoding, _)| encoding);
            let encoding = marked.or(self.declared).or_else(|| unmarked_utf16(&chunk));
            if encoding.is_none() && is_binary(&chunk) {
                return Err(io::Error::other(Error::input(
                    "it is not a text file; if it is one, name its encoding with --encoding",
                )));
            }
            self.decoder = encoding.map(Encoding::new_decoder_with_bom_removal);
        }
        if self.decoder.is_none() && !chunk.is_ascii() {
            self.read_chunk(&mut chunk)?;
            self.guess = legacy_encoding(&chunk, self.ended);
            self.decoder = Some(self.guess.unwrap_or(UTF_8).new_decoder_without_bom_handling());
        }

        let mut ascii = UTF_8.new_decoder_without_bom_handling();
        let decoder = self.decoder.as_mut().unwrap_or(&mut ascii);
        let room = decoder.max_utf8_buffer_length_without_replacement(chunk.len()).unwrap_or(4 * chunk.len());
        let mut text = String::with_capacity(room);
        let (outcome, _) = decoder.decode_to_string_without_replacement(&chunk, &mut text, self.ended);
        for (count, line_end) in self.breaks.iter_mut().zip(*b"\n\r") {
            *count += memchr::memchr_iter(line_end, text.as_bytes()).count();
        }
        if outcome != DecoderResult::InputEmpty {
            return Err(io::Error::other(Error::input(format!(
                "line {} is not valid {}; save the file as UTF-8, or name its encoding, as in \
                 --encoding windows-1252",
                1 + self.breaks[0].max(self.breaks[1]),
                decoder.encoding().name()
            ))));
        }
        self.text = io::Cursor::new(text.into_bytes());
        Ok(())
    }
}

impl<R: Read> Read for Decoded<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while !self.ended && self.text.position() == self.text.get_ref().len() as u64 {
            self.refill()?;
        }
        self.text.read(buffer)
    }
}

/// Zero bytes at even and at odd offsets in the first kilobyte, and its length.
fn zero_bytes(start: &[u8]) -> (usize, usize, usize) {
    let start = &start[..start.len().min(1024)];
    let from = |first| start.iter().skip(first).step_by(2).filter(|byte| **byte == 0).count();
    (from(0), from(1), start.len())
}

/// In UTF-16, every digit and delimiter comes with a zero byte, always on the same side.
fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    match zero_bytes(start) {
        (even, odd, length) if odd > length / 4 && even <= odd / 10 => Some(UTF_16LE),
        (even, odd, length) if even > length / 4 && odd <= even / 10 => Some(UTF_16BE),
        _ => None,
    }
}

fn is_binary(start: &[u8]) -> bool {
    let start = &start[..start.len().min(1024)];
    // Bytes 0 and 1 pad and delimit some exports, and 27 starts a colour code.
    let controls = start.iter().filter(|byte| matches!(byte, 2..=8 | 14..=25 | 28..=30)).count();
    controls > 1 + start.len() / 50 || start.starts_with(&[0, 0])
}

/// None if the sample is UTF-8, or mostly so: then a bad byte is damage, not another encoding.
fn legacy_encoding(sample: &[u8], whole: bool) -> Option<&'static Encoding> {
    // Legacy text can hold a valid sequence by chance, but seldom a whole word of them.
    let words: Vec<_> = sample.split(u8::is_ascii).filter(|word| !word.is_empty()).collect();
    let is_valid = |word: &[u8]| match std::str::from_utf8(word) {
        Ok(_) => true,
        Err(error) => {
            error.error_len().is_none() && !whole && word.as_ptr_range().end == sample.as_ptr_range().end
        }
    };
    if 2 * words.iter().filter(|word| is_valid(word)).count() >= words.len() {
        return None;
    }
    // From a lone `£` or `µ` the detector can only guess, and this is by far the commonest code page.
    if words.iter().all(|word| word.len() == 1) && words.iter().collect::<HashSet<_>>().len() <= 2 {
        return Some(WINDOWS_1252);
    }
    let mut detector = EncodingDetector::new();
    for line in sample.split_inclusive(|byte| *byte == b'\n').filter(|line| !line.is_ascii()) {
        detector.feed(line, false);
    }
    detector.feed(&[], whole);
    Some(detector.guess(None, false))
}
