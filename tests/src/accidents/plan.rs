//! The accidents that a seed picks.

use std::ops::Range;

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

/// The first two are sources, and all are recorders.
pub(super) const MACHINES: usize = 4;
/// All accidents are over by then.
pub(super) const LENGTH_MS: u64 = 32_000;

const CLOCK_ERRORS_S: [i64; 10] =
    [3, -3, 14, -14, 600, -600, 10_800, -10_800, 160_000_000, -160_000_000];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Kill,
    Freeze,
    PowerCut,
    /// Every machine loses its power. This one is back first, with its clock off by so many seconds.
    Blackout(i64),
    ClockStep(i64),
    WrongClockAtBoot(i64),
    /// Given on a source, in seconds.
    WrongWindow(u64),
    /// So many seconds of the feed come at once.
    FastFeed(u64),
    /// Of a hundred reads, and of a hundred writes.
    IoErrors(i64, i64),
    FullDisk,
    /// For longer than a node waits for it.
    HungDisk,
    /// The machine leaves the channel, and later joins it as a new one would.
    Retirement,
    /// With the seed that picks the files.
    DamagedFiles(u64),
    /// Nothing from this machine reaches that one.
    OneWayLink(usize),
    /// The machine gets its data folder as it was before the first accident.
    RestoredBackup,
    /// In an archive: one of the machine's two disks is not mounted, or the bucket is down.
    DiskAway,
    BucketDown,
}

#[derive(Clone, Debug)]
pub(super) struct Accident {
    pub span_ms: Range<u64>,
    pub machine: usize,
    pub kind: Kind,
}

impl Accident {
    fn stops_its_node(&self) -> bool {
        use Kind::*;
        matches!(
            self.kind,
            Kill | Freeze
                | PowerCut
                | Blackout(_)
                | WrongClockAtBoot(_)
                | DamagedFiles(_)
                | RestoredBackup
        )
    }

    fn moves_a_clock(&self) -> bool {
        matches!(self.kind, Kind::Blackout(_) | Kind::ClockStep(_) | Kind::WrongClockAtBoot(_))
    }

    /// One clock is wrong at a time, a node is stopped for one reason at a time, and one backup is
    /// restored at most, which leaves a copy of everything that has several.
    fn clashes_with(&self, other: &Self) -> bool {
        let is_same_kind =
            std::mem::discriminant(&self.kind) == std::mem::discriminant(&other.kind);
        let is_same_place = self.machine == other.machine
            || [self, other]
                .iter()
                .any(|it| matches!(it.kind, Kind::Blackout(_) | Kind::WrongWindow(_)));
        let is_at_once =
            self.span_ms.start <= other.span_ms.end && other.span_ms.start <= self.span_ms.end;
        is_same_kind && matches!(self.kind, Kind::RestoredBackup | Kind::FastFeed(_))
            || is_at_once && self.moves_a_clock() && other.moves_a_clock()
            || is_at_once
                && is_same_place
                && (is_same_kind || self.stops_its_node() && other.stops_its_node())
    }
}

pub(super) fn pick(seed: u64, is_archive: bool) -> Vec<Accident> {
    let mut random = StdRng::seed_from_u64(seed);
    let (count, mut accidents) = (random.random_range(5..=8), Vec::<Accident>::new());
    while accidents.len() < count {
        // Half as many again hit the leading source.
        let machine = random.random_range(0..=MACHINES) % MACHINES;
        let error_s = *CLOCK_ERRORS_S.choose(&mut random).unwrap();
        let kinds = [
            Kind::Kill,
            Kind::Freeze,
            Kind::PowerCut,
            Kind::Blackout(error_s),
            Kind::ClockStep(error_s),
            Kind::WrongClockAtBoot(error_s),
            Kind::WrongWindow(*[6, 60].choose(&mut random).unwrap()),
            Kind::FastFeed(*[10, 90].choose(&mut random).unwrap()),
            Kind::IoErrors(*[0, 30, 100].choose(&mut random).unwrap(), 100),
            Kind::IoErrors(
                *[30, 100].choose(&mut random).unwrap(),
                *[0, 30].choose(&mut random).unwrap(),
            ),
            Kind::FullDisk,
            Kind::DamagedFiles(random.random()),
            Kind::OneWayLink((machine + random.random_range(1..MACHINES)) % MACHINES),
            Kind::RestoredBackup,
            Kind::HungDisk,
            Kind::Retirement,
        ];
        // More kills, as some are to land while video is converted or moved.
        let more = [
            Kind::DiskAway,
            Kind::DiskAway,
            Kind::BucketDown,
            Kind::Kill,
            Kind::Kill,
            Kind::PowerCut,
        ];
        let kind = *[&kinds[..], &more[..more.len() * usize::from(is_archive)]]
            .concat()
            .choose(&mut random)
            .unwrap();
        let length_ms =
            random.random_range(2000..11_000) + if kind == Kind::HungDisk { 13_000 } else { 0 };
        // A source cannot leave.
        let machine = if kind == Kind::Retirement { 2 + machine % 2 } else { machine };
        let start_ms = random.random_range(3000..LENGTH_MS - length_ms);
        let accident = Accident { span_ms: start_ms..start_ms + length_ms, machine, kind };
        if accidents.iter().all(|it| !it.clashes_with(&accident)) {
            accidents.push(accident);
        }
    }
    accidents.sort_by_key(|it| it.span_ms.start);
    accidents
}
