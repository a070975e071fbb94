//! Holds the encodings fixed. A line of `golden.txt` never changes; a new kind of record adds one.

use std::fmt::Debug;

use crate::logbook::{Inquiry, Topic};
use bytes::Bytes;
use data_encoding::HEXLOWER;
use proptest::prelude::*;
use serde::{Serialize, de::DeserializeOwned};

use crate::recording::budget::{Need, Tuning, Wish};
use crate::recording::keeper::Claim;
use crate::records::{
    access::Viewer,
    sheet::{Row, Sheet, sheets},
    supply::Supply,
};
use crate::{
    basics::{
        codec::{decode, encode},
        id::Hash,
        signed::Signed,
    },
    exchange::{
        live::Writer,
        transfer::{Tree, Urgency},
        wire::*,
    },
    fixtures::{descriptor, header, key, node, seeded},
    media::{Muxer, facts::Facts, thin},
    recording::{
        bookings::{Booking, Countdowns, Diary, Line, Note, Slot, Stage, Take, What},
        correction::Shift,
        placement::{Offer, Placement},
        retention::{Belief, Horizon},
        roster::Profile,
        rulings::Rulings,
    },
    records::{
        access::{Book, Grant, GrantFile, Kind, Pass, Refusal, Revocation, Right, Ticket, Tickets},
        channel::KeyFile,
        episodes::{Episode, Episodes},
        guide::{Guide, Programme},
        header::Pulse,
        ledger::Outline,
        lineup::{Lineup, Number, Station},
        summary::Summary,
        timeline::{Difference, Timeline},
    },
    vod::{
        catalogue::{Attachment, Ending, Entry, Role},
        item::{Card, Format, Manifest, Piece, Unit, vp9},
        swarm::Have,
    },
};

fn heartbeat() -> Heartbeat {
    let mut offer = Offer::for_quota(None);
    offer.decline(30_000..60_000);
    Heartbeat {
        offer,
        profile: Profile { zone: Some("a".into()), away_ms: 5 },
        addresses: vec![vec![4, 127, 0, 0, 1, 6, 18, 139].into()],
    }
}

fn standing() -> Box<Standing> {
    let (mut have, Heartbeat { addresses, .. }) = (Have::default(), heartbeat());
    have.insert(3..300);
    let (givers, peers) = (vec![(node(1), 9)], vec![(node(2), addresses[0].clone())]);
    Box::new(Standing { have, givers, peers })
}

/// A card, and its manifest.
fn item(format: Format) -> (Signed<Card>, Vec<u8>) {
    let unit = Unit { ticks: 900, discontinuity: true, parts: vec![vec![Piece::of(b"a")]; 2] };
    let manifest = Manifest::new(format, &[(2, 3), (4, 6)], vec![unit]).unwrap();
    Card::create(&key(), ("Film", 3), &manifest, 7).unwrap()
}

/// The layers of a unit in each format that has encodings of its own.
fn layers() -> Vec<Vec<u8>> {
    let superframe = vec![1, 2, 2, 0xc1, 1, 2, 0xc1].into();
    let vp9 = vp9::split(5, &[(6, superframe)], vec![vec![7].into()], 2).unwrap();
    let (mut muxer, mut stream) = (Muxer::new(&[(0x100, 0x1b)]), Vec::new());
    muxer.tables(&mut stream);
    [0x65, 0x01].iter().for_each(|nal| muxer.frame(&mut stream, 0x100, 0, &[0, 0, 1, *nal, 8]));
    vp9.into_iter().chain(thin(stream.into()).pop()).map(Vec::from).collect()
}

fn entries() -> Vec<Signed<Entry>> {
    let mut entry = Entry::of(&item(Format::Temporal).0);
    let it = &mut entry.metadata;
    [it.series, it.episode, it.synopsis, it.genre, it.language] =
        ["a", "b", "c", "d", "e"].map(String::from);
    [it.originator, it.produced, it.released, it.collection, it.work] =
        ["f", "2001", "2002", "g", "h"].map(String::from);
    (it.minimum_age, entry.from_ms, entry.until_ms) = (Some(1), Some(2), Some(3));
    entry.facts = Facts {
        video: "i".into(),
        width: 4,
        height: 5,
        frames_per_ks: 6,
        audio: "j".into(),
        channels: 7,
    };
    entry.closed = true;
    entry.attach(Attachment::new("k", Role::File, b"l").unwrap());
    let sign = |ending| {
        let mut entry = entry.clone();
        entry.ending = ending;
        entry.sign(&key(), 8).unwrap()
    };
    [None, Some(Ending::Removed), Some(Ending::Replaced(descriptor().id()))].map(sign).into()
}

fn grant() -> Signed<Grant> {
    key().sign(
        &descriptor().id(),
        Grant { node: node(1), may_record: true, issued_ms: 1, expires_ms: 2 },
    )
}

fn ticket() -> Ticket {
    let usual = Ticket::usual((descriptor().id(), &key()), Right::Record, |_| false);
    usual.narrow((descriptor().id(), key().public()), Right::Watch).unwrap()
}

fn book() -> Book {
    let mut book = Book::new(descriptor().id(), key().public());
    book.set_public(&key(), true, 4);
    book.cover((Kind::Channel, &key()), (Kind::Publisher, &key()));
    book.vouch(ticket().invitation().clone());
    book.revoke(key().sign(&book.id, Revocation { node: node(2), at_ms: 3 }));
    book.add(Pass::granted(book.id, grant()));
    book
}

fn rulings() -> Rulings {
    let mut rulings = Rulings::default();
    rulings.correct(&key(), &descriptor(), Shift { terms: vec![4], from_ms: 5, by_ms: -6 }, 7);
    rulings.prune(&key(), &descriptor(), 8);
    rulings
}

fn horizon() -> Horizon {
    let first =
        Belief { now_ms: 9000, window_ms: 2000, hold_ms: Some(80_000), replicas: 3, epoch: 0 };
    let mut horizon = Horizon::new(first, None);
    horizon.advance(Belief { now_ms: 90_000, window_ms: 1000, replicas: 2, epoch: 1, ..first }, 4);
    horizon
}

/// As the diary has it, and as it is counted.
fn removal() -> Vec<Vec<u8>> {
    let (mut diary, mut countdowns) = (Diary::default(), Countdowns::default());
    let line = Line::Removal(diary.next_removal(Slot { booking: 1, episode: 3 }, true, 4));
    diary.merge([Note::sign(&key(), &descriptor().id(), line.clone())]).unwrap();
    let _ = [0, 5].map(|ran_ms| countdowns.advance(&diary, ran_ms));
    vec![encode(&line), encode(&countdowns)]
}

fn requests() -> Vec<Request> {
    let (channel, mut timeline) = (descriptor().id(), Timeline::default());
    timeline.insert(header(2000, 2000, 1));
    vec![
        Request::Channels(ask::Channels),
        Request::Hello(ask::Hello(channel, 7)),
        Request::Compare(ask::Compare {
            channel,
            span: 1..u64::MAX,
            digest: timeline.digest(0..9000),
        }),
        Request::Holdings(ask::Holdings {
            id: channel,
            units: 1..70_000,
            offer: Some(heartbeat().offer),
        }),
        Request::Shortfall(ask::Shortfall(channel)),
        Request::Withdraw(ask::Withdraw(vec![channel.slice_key(30_000), channel.roster_key()])),
        Request::Items(ask::Items),
        Request::Card(ask::Card(channel)),
        Request::Swarm(ask::Swarm(channel, standing())),
        Request::Time(ask::Time),
        Request::Entries(ask::Entries {
            known: vec![(channel, 3, Some(7))],
            endings_after: Some(4),
        }),
        Request::Revised(ask::Revised),
        Request::Clock(ask::Clock { channel, rulings: 7 }),
        Request::Forward(ask::Forward { channel, start_ms: 2000, piece: Piece::of(b"a") }),
        Request::Range(ask::Range {
            channel,
            start_ms: 2000,
            piece: Piece::of(b"a"),
            span: 0..1,
            urgency: Urgency::Repair,
            may_refer: true,
        }),
        Request::Follow(ask::Follow { channel, after: None, wake: true, insist: false }),
        Request::Talk(ask::Talk),
        Request::Tune(ask::Tune {
            channel,
            wish: Wish { node: node(1), need: Need::Viewer, hold_ms: 3000, is_eager: true },
        }),
        Request::Cell(ask::Cell {
            id: channel,
            unit: 30_000,
            piece: Piece::of(&[7]),
            span: 0..1,
            urgency: Urgency::Past,
        }),
        Request::Outline(ask::Outline { channel, span: 1..2, digest: Default::default() }),
        Request::Headers(ask::Headers { channel, slice_ms: 30_000, may_ask: true }),
        Request::Prove(ask::Prove {
            channel,
            start_ms: 1,
            piece: crate::vod::item::Piece::of(&[7]),
            span: 0..1,
        }),
        Request::Papers(ask::Papers {
            channel,
            revisions: [1, 2, 3, 4],
            diary: Some((1, vec![4])),
        }),
        Request::Note(ask::Note(channel, papers().notes)),
        Request::Lineup(ask::Lineup(channel, 5, 7)),
        Request::Contents(ask::Contents(channel, 5, 7)),
        Request::Key(ask::Key(channel)),
        Request::Roll(ask::Roll(channel)),
        Request::Sheet(ask::Sheet { lineup: channel, revision: 1, number: 2 }),
        Request::Wake(ask::Wake { lineup: channel, channel, is_made: true }),
        Request::Viewers(ask::Viewers(vec![viewer()], 1)),
        Request::Inquire(ask::Inquire(
            channel,
            Box::new(Inquiry {
                topic: Topic::Lines,
                span: 1..2,
                slices: vec![1..2, 3..4],
                recordings: vec![channel],
            }),
        )),
        Request::Posted(ask::Posted { channel, alert: 7, span: 1..2 }),
        Request::Obeyed(ask::Obeyed(channel)),
        Request::Describe(ask::Describe(channel, vec![(node(1), 5)])),
    ]
}

fn viewer() -> Signed<Viewer> {
    let (id, only) = (Viewer::id_of(&Viewer::token([1; 15])).unwrap(), vec!["b".into()]);
    Viewer {
        author: key().public().node(),
        id,
        name: "a".into(),
        only,
        may_book: true,
        is_removed: false,
    }
    .sign(&key())
}

fn sheet() -> Signed<Sheet> {
    let (id, station, secret) = (descriptor().id(), Station::default(), key().encrypt(b"b").into());
    assert_eq!(key().decrypt(&key().encrypt(b"b")).unwrap(), b"b");
    let row = Row { id, name: "a".into(), station, secret, programmes: 1, guide: Bytes::new() };
    key().sign(&id, sheets(Default::default(), vec![row]).remove(0))
}

fn papers() -> Papers {
    let (id, slot) = (descriptor().id(), Slot { booking: 1, episode: 2 });
    let programme =
        Programme { start_ms: 1, end_ms: 2, title: "a".into(), description: "b".into() };
    let episode = Episode {
        title: "c".into(),
        season: Some(1),
        categories: vec!["d".into()],
        ..Episode::default()
    };
    let (guide, episodes) = Episodes::default()
        .revised(&Guide::default(), vec![(programme.clone(), episode)], [0, 9])
        .unwrap();
    let kinds = [
        What::Time(1..2),
        What::programme(&programme, &guide, &episodes),
        What::series("a", Some(2), (&guide, &episodes), 0..9),
    ];
    let bookings = kinds.map(|what| Line::Booking(Booking::new("e", what, [3, 4], 5).unwrap()));
    let (title, episode, key) = ("f".into(), "g".into(), key());
    let mut take = Take {
        key: key.public(),
        slot,
        attempt: 1,
        made_ms: 2,
        title,
        episode,
        aired: 3..4,
        span: 2..5,
        gaps: Vec::new(),
        missing_ms: 0,
        failure: None,
    };
    take.fail("h");
    let others = [
        Line::Cancel { slot, at_ms: 3, deletes: true },
        Line::Take(key.sign(&id, take).into(), Stage::Safe),
    ];
    Papers {
        guide: Some(key.sign(&id, guide)),
        episodes: Some(key.sign(&id, episodes)),
        station: Some(key.sign(
            &id,
            Station {
                title: "i".into(),
                number: Number(7, Some(1)),
                shift_minutes: -60,
                ..Station::default()
            },
        )),
        supply: Some(key.sign(
            &id,
            Supply { revision: 1, author: Some(node(1)), secret: Bytes::from_static(b"j") },
        )),
        notes: bookings.into_iter().chain(others).map(|line| Note::sign(&key, &id, line)).collect(),
        next_page: Some(1),
        stored: 2,
        making: vec![slot],
    }
}

fn lineup() -> Signed<Lineup> {
    let own = Lineup::channel_key(&key(), "a");
    let lineup = Lineup {
        key: own.public(),
        revision: 1,
        name: "tv".into(),
        channels: vec![descriptor().id()],
    };
    own.sign(&lineup.id(), lineup)
}

fn responses() -> Vec<Response> {
    let listing = Listing {
        descriptor: descriptor(),
        is_public: true,
        live: true,
        terms: None,
        recorded: Some(1..2),
    };
    let members = vec![Member { node: node(1), heartbeat: heartbeat(), age_ms: 300 }];
    vec![
        Err(Denial::NotFound),
        Err(Denial::Busy),
        Ok(Answer::Tune(Tuning::Busy(vec![(Some("news".into()), Need::Booking)]))),
        Ok(Answer::Withdraw(())),
        Ok(Answer::Sheet(sheet())),
        Ok(Answer::Channels(vec![listing.clone()])),
        Ok(Answer::Hello(Box::new(Hello {
            rulings: 7,
            has_splices: true,
            listing,
            now_ms: 3,
            has_summaries: true,
            source: Some(node(2)),
            members,
            books: vec![book()],
        }))),
        Ok(Answer::Compare(Difference::None)),
        Ok(Answer::Compare(Difference::Headers(vec![header(2000, 1999, 1)]))),
        Ok(Answer::Compare(Difference::Split(vec![1, 300]))),
        Ok(Answer::Holdings((
            vec![
                Claim {
                    unit: 30_000,
                    digest: 7,
                    keeping: true,
                    stowage: Some(crate::recording::keeper::Stowage { bucket: 5, is_there: true }),
                    shard: None,
                },
                Claim { unit: 30_000, shard: Some((shard(), true)), ..Claim::default() },
            ],
            None,
        ))),
        Ok(Answer::Shortfall(vec![descriptor().id()])),
        Ok(Answer::Forward(Chunk::default())),
        Ok(Answer::Items(vec![(item(Format::Temporal).0, true)])),
        Ok(Answer::Card((item(Format::Temporal).0.into(), Vec::new()))),
        Ok(Answer::Swarm(standing())),
        Err(Denial::Elsewhere(vec![(node(1), heartbeat().addresses)])),
        Ok(Answer::Follow((
            1,
            Writer::new(key(), descriptor().id(), 1)
                .close(&header(2000, 1999, 1), &vec![7; 3].into()),
        ))),
        Err(Denial::Refused(Refusal::Revoked(3), Vec::new())),
        Err(Denial::Refused(Refusal::Lesser(Right::Record), Vec::new())),
        Ok(Answer::Time(9)),
        Ok(Answer::Entries((entries(), 5, Vec::new()))),
        Ok(Answer::Clock(Box::new(Reading {
            system_ms: 1,
            channel_ms: 2,
            epoch: Some(3),
            rulings: Some(rulings()),
            sees_twin: true,
        }))),
        Ok(Answer::Range(Chunk {
            siblings: Tree::of(&[7; 9000]).siblings(&(0..8192)).unwrap(),
            held_ms: 3,
            give_way: true,
            video: Default::default(),
        })),
        Ok(Answer::Outline(Outline::Same)),
        Ok(Answer::Outline(Outline::Summaries(vec![key().sign(
            &descriptor().id(),
            Summary::of(0..30_000, 1, [header(2000, 1999, 1)].iter()),
        )]))),
        Ok(Answer::Outline(Outline::Split(vec![1, 300]))),
        Ok(Answer::Headers(vec![header(2000, 1999, 1)])),
        Ok(Answer::Channels(vec![Listing {
            terms: None,
            descriptor: widened(),
            is_public: false,
            live: false,
            recorded: None,
        }])),
        Ok(Answer::Papers(papers().into())),
        Ok(Answer::Lineup((Some(lineup()), Vec::new()))),
        Ok(Answer::Contents((
            book().covers().map(|(id, it)| (id, it.clone())).collect(),
            Vec::new(),
        ))),
        Ok(Answer::Key([1; 32])),
    ]
}

fn shard() -> crate::recording::shards::Shard {
    use crate::{
        recording::shards::{Code, Shard},
        records::parity::Parity,
    };
    Shard {
        code: Code { table: Piece::of(b"a"), generation: 9, parity: Parity { data: 4, spare: 2 } },
        number: 5,
    }
}

fn widened() -> crate::basics::signed::Signed<crate::records::channel::Descriptor> {
    let settings = crate::records::channel::Settings {
        window_ms: 90 * 86_400_000,
        replicas: 3,
        slice_ms: 1_800_000,
        sharding: None,
        is_monitored: false,
    };
    descriptor().revise_from(&key(), settings, Some(7)).unwrap()
}

fn notices() -> Vec<Notice> {
    let pulse = Pulse {
        term: 1,
        node: node(1),
        now_ms: 2,
        feeding: true,
        terms: Some(crate::records::header::Terms {
            account: 7,
            connections: Some(2),
            is_on_demand: true,
        }),
    };
    vec![
        Notice::Header(header(2000, 1999, 1)),
        Notice::Pulse(key().sign(&descriptor().id(), pulse)),
        Notice::Changed,
    ]
}

fn words() -> Vec<Remark> {
    let news = |notice| Word::News(Rumour::sign(&key(), &descriptor().id(), 9, notice).into());
    let here = Word::Here {
        is_asking: true,
        has_chosen: false,
        digest: 7,
        passes: vec![ticket().pass(node(1), true)],
        is_joined: true,
        offer: Some((heartbeat().offer, heartbeat().profile)),
        seniority: Some(8),
    };
    let words = [here, Word::Gone].into_iter().chain(notices().into_iter().map(news));
    let beat = Beat { profile: heartbeat().profile, is_disabled: true, digests: [(1, 2)].into() };
    words.map(|it| Remark::Word(descriptor().id(), it)).chain([Remark::Beat(beat)]).collect()
}

/// An upgrade must not move slices.
fn owners(zones: u64) -> Vec<u8> {
    let mut placement = Placement::new(descriptor().id());
    for number in 0..8 {
        placement.set(node(number), Offer::for_quota(Some((16 + 8 * number) << 30)));
        placement
            .set_zone(&node(number), number.checked_rem(zones).map(|it| it.to_string()).as_deref());
    }
    (0..12).flat_map(|slice| placement.owners(slice * 30_000, 2)).map(|node| node.0[0]).collect()
}

#[test]
fn every_record_encodes_as_it_always_has() {
    let key_file = KeyFile { key: key(), descriptor: descriptor(), addresses: vec!["/a".into()] };
    let grant_file = GrantFile {
        id: descriptor().id(),
        key: key().public(),
        name: "news".into(),
        addresses: vec!["/a".into()],
        grant: grant(),
    };
    let formats =
        [Format::Vp9 { has_sound: true }, Format::Svc { parameter_sets: vec![vec![7].into()] }];
    let groups: [(&str, Vec<Vec<u8>>); 11] = [
        ("request", requests().iter().map(encode).collect()),
        ("response", responses().iter().map(encode).collect()),
        ("word", words().iter().map(encode).collect()),
        (
            "ticket",
            vec![
                ticket().spell().into(),
                encode(&Tickets { all: vec![ticket()], ..Tickets::default() }),
            ],
        ),
        ("key", vec![encode(&key_file)]),
        ("owners", vec![owners(0), owners(3)]),
        ("manifest", formats.map(|format| item(format).1).into()),
        ("layer", layers()),
        ("grant", vec![encode(&grant_file)]),
        ("horizon", vec![encode(&horizon())]),
        ("removal", removal()),
    ];
    let lines = groups.iter().flat_map(|(kind, all)| {
        all.iter().map(move |bytes| format!("{kind} {}\n", HEXLOWER.encode(bytes)))
    });
    let text: String = lines.collect();
    assert!(text == include_str!("golden.txt"), "the encodings are now:\n{text}");
}

/// Each decodes to itself, and no part of it decodes. A damaged one is refused, or is a value
/// that also decodes to itself.
fn check<T: Serialize + DeserializeOwned + PartialEq + Debug>(
    values: &[T],
    damage: &[(usize, u8)],
) {
    for value in values {
        let mut bytes = encode(value);
        assert_eq!(decode(&bytes).as_ref(), Ok(value));
        for &(at, byte) in damage {
            assert!(decode::<T>(&encode(value)[..at % bytes.len()]).is_err());
            let at = at % bytes.len();
            bytes[at] = byte;
            if let Ok(other) = decode::<T>(&bytes) {
                assert_eq!(decode(&encode(&other)), Ok(other));
            }
        }
    }
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn messages_round_trip_and_damage_is_no_panic(
        damage in prop::collection::vec(any::<(usize, u8)>(), 1..6),
        (start_ms, end_ms, size) in any::<(u64, u64, u32)>(),
    ) {
        let (channel, hash) = (descriptor().id(), Hash::of(&size.to_be_bytes()));
        check(&[Request::Holdings(ask::Holdings { id: channel, units: start_ms..end_ms, offer: None })], &damage);
        check(&[Request::Forward(ask::Forward { channel, start_ms, piece: Piece { hash, size } })], &damage);
        check(&[Notice::Header(header(start_ms, size, end_ms))], &damage);
        check(&requests(), &damage);
        check(&responses(), &damage);
        check(&words(), &damage);
    }
}
