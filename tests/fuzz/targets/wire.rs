//! Messages from peers, and what a node then does with their values.

#![no_main]

use hindcast_proto::{
    basics::{clock::Uptime, codec, id::ChannelId, signed::Record},
    exchange::{
        live::Log,
        wire::{Answer, Ask, Denial, Request, Response, Remark, ask},
    },
    recording::{
        bookings::{self, Diary},
        roster::Roster,
    },
    records::{
        access::{Book, Lineage},
        ledger::{Ledger, Outline},
        timeline::{self, Difference, Timeline},
    },
};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(Ask(request, passes)) = codec::decode::<Ask>(bytes) {
        passes.iter().for_each(|it| _ = (it.right(), it.expires_ms()));
        assert_eq!(codec::decode(&codec::encode(&request)).as_ref(), Ok(&request));
        if let Request::Compare(ask::Compare { span, digest, .. }) = request {
            Timeline::default().compare(span, digest);
        }
    }
    if let Ok(notice) = codec::decode::<Remark>(bytes) {
        assert_eq!(codec::decode(&codec::encode(&notice)), Ok(notice));
    }
    match codec::decode::<Response>(bytes) {
        Ok(Ok(Answer::Compare(Difference::Split(points)))) => drop(timeline::split(9..999, &points)),
        Ok(Ok(Answer::Hello(hello))) => {
            hello.listing.descriptor.is_authentic();
            let mut roster = Roster::new(ChannelId([0; 32]));
            for member in hello.members {
                let (profile, at) = (member.heartbeat.profile, Uptime(member.age_ms.into()));
                roster.hear_with(member.node, member.heartbeat.offer, profile, at);
            }
            roster.expire_and_wait(Uptime(1 << 20), 15_000, 600_000);
            if hello.listing.descriptor.is_sound() {
                let span = hello.listing.descriptor.grid().span_of(hello.now_ms);
                assert!(span.start <= hello.now_ms);
            }
            assert!(roster.placement().owners(0, 3).len() <= 3);
        }
        Ok(Ok(Answer::Outline(Outline::Summaries(all)))) => {
            let mut ledger = Ledger::new(Default::default());
            for summary in all.into_iter().filter(|it| it.is_sound()) {
                let span = summary.span.clone();
                if ledger.grid().span_of(span.start) == span && ledger.summarise(summary) {
                    ledger.around(span.start, [60_000; 2]);
                    ledger.show(span.start, Vec::new());
                    let _ = ledger.compare(span, Default::default());
                }
            }
            assert_eq!(ledger.recorded().is_some(), ledger.sketch(0..u64::MAX).next().is_some());
        }
        Ok(Ok(Answer::Papers(papers))) => {
            let mut diary = Diary::default();
            let _ = diary.merge(papers.notes.into_iter().filter(|it| it.is_sound()));
            let guide =
                papers.guide.filter(|it| it.is_sound()).map(|it| (*it).clone()).unwrap_or_default();
            let episodes = papers
                .episodes
                .filter(|it| it.is_sound())
                .map(|it| (*it).clone())
                .unwrap_or_default();
            let recordings = bookings::plan(&diary, &guide, &episodes, |_| false);
            for it in &recordings {
                let _ = (it.state(1 << 40), it.hold_ms(1 << 40, |_| true), it.attempt());
            }
            bookings::surplus(&recordings);
        }
        Ok(Err(Denial::Refused(_, books))) => {
            for theirs in books {
                let mut own = Book::new(theirs.id, theirs.key);
                own.merge(&theirs, true);
                let lineage = Lineage(vec![own.into()]);
                theirs
                    .passes()
                    .filter(|it| lineage.is_sound(it))
                    .for_each(|it| _ = lineage.judge(it, 0));
            }
        }
        Ok(Ok(Answer::Follow((_, parts)))) => {
            let mut log = Log::default();
            for part in parts.into_iter().filter(|part| part.label.is_sound()) {
                log.segment_with(&part);
                log.push(part, Uptime(0));
                log.answer(None);
            }
        }
        _ => {}
    }
});
