//! Runs the accident test: `accident SEED[..END] sled|files|both|archive [RUNS_AT_ONCE]`. It needs root.

#![allow(clippy::unwrap_used)]

use std::process::ExitCode;

use hindcast_tests::accidents;

fn main() -> ExitCode {
    let words: Vec<String> = std::env::args().skip(1).collect();
    let [seeds, payloads, rest @ ..] = &words[..] else {
        eprintln!("usage: accident SEED[..END] sled|files|both|archive [RUNS_AT_ONCE]");
        return ExitCode::from(2);
    };
    let failures = if rest == ["--inside"] {
        Vec::from_iter(accidents::run(seeds.parse().unwrap(), payloads).err())
    } else {
        let (first, last) = seeds.split_once("..").unwrap_or((seeds, seeds));
        let kinds = if payloads == "both" { vec!["sled", "files"] } else { vec![&**payloads] };
        let seeds = first.parse().unwrap()..=last.parse().unwrap();
        let runs: Vec<_> =
            seeds.flat_map(|seed| kinds.iter().map(move |kind| (seed, *kind))).collect();
        accidents::failures(&runs, rest.first().map_or(1, |it| it.parse().unwrap()))
    };
    failures.iter().for_each(|failure| println!("{failure}"));
    ExitCode::from(u8::from(!failures.is_empty()))
}
