//! Damaged text gives a table or an error about the input, and never a panic or a hang.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::{Folder, gzip};
use crate::ErrorKind;

const SAMPLES: [&str; 6] = [
    "Title\n,name,n,day\n0,\"é \"\"a\"\"\n\",1.5,2024-01-31T09\n1,b,$2,2024-02-01 10:00 EST\nTotal,,3.5,\n",
    "sep=;\nmonth;at;took;share\r\nJan-24;9:30 PM;-1 days +23:00:00;1.234,5 %\r\n2024Q1;17:00;PT2H;(7)\r\n",
    "# notes\n#  x     y  place\n  1.5   2.0  \"a b\"\n 10.5    NA  c\n",
    "n, text\n1, \"a \\\"b\\\" c\"\n2,\"\\\\\"\n",
    "{\"a\": NaN, \"b\": [1, {\"c\": \"}\"}], \"t\": \"2024年1月\"}\n{\"a\": -1e3, \"t\": \"Wed Jan 31 09:30:00 CET 2024\"}\n",
    "[{\"x\": \"1h 30m\", \"w\": \"2024-01-01/2024-01-07\"},\n {\"x\": null, \"w\": \"2024-W05\"}]",
];
const PIECES: [&str; 16] = [
    "\"",
    "\\",
    "\n",
    "\r",
    ",",
    " ",
    "  ",
    "#",
    ":",
    "-",
    "é",
    "日",
    "T",
    "99999999999999999999",
    "\0",
    "{",
];

fn mutate(bytes: &mut Vec<u8>, random: &mut StdRng) {
    let at = random.random_range(0..=bytes.len());
    let end = bytes.len().min(at + random.random_range(0..8));
    match random.random_range(0..8) {
        0 => bytes.truncate(at),
        1 => drop(bytes.drain(at..end)),
        2 => drop(bytes.splice(at..at, bytes[at..end].to_vec())),
        3 => bytes.insert(at, random.random()),
        4 => drop(bytes.splice(at..end, PIECES.choose(random).unwrap().bytes())),
        _ => drop(bytes.splice(at..at, PIECES.choose(random).unwrap().bytes())),
    }
}

#[tokio::test]
async fn mutated_text_is_read_or_refused() {
    let rounds = std::env::var("DGP_MUTATIONS").map_or(1500, |rounds| rounds.parse().unwrap());
    let (folder, mut tables) = (Folder::new(), 0);
    for seed in 0..rounds {
        let random = &mut StdRng::seed_from_u64(seed);
        let sample = SAMPLES.choose(random).unwrap();
        let mut bytes = match random.random_range(0..12) {
            0 => gzip(sample),
            1 => zstd::encode_all(sample.as_bytes(), 1).unwrap(),
            _ => sample.as_bytes().to_vec(),
        };
        (0..random.random_range(1..5)).for_each(|_| mutate(&mut bytes, random));
        folder.put("data", &bytes);
        match folder.read("data").await {
            Ok(_) => tables += 1,
            Err(error) => assert_eq!(error.kind(), ErrorKind::Input, "{error}: {}", bytes.escape_ascii()),
        }
    }
    assert!(
        (rounds / 5..rounds * 4 / 5).contains(&tables),
        "{tables} tables are too few or too many to test much"
    );
}
