//! Feeds, metadata, viewers' limits and PPSP requests: whole, and inside a document that is sound.

#![no_main]

use hindcast_proto::{
    basics::clock::Uptime,
    formats::{
        dia::Constraints,
        ppsp::{Chunk, Envelope, Tracker},
        syndication,
    },
    vod::catalogue::Metadata,
};

libfuzzer_sys::fuzz_target!(|parts: [&str; 3]| {
    let [whole, a, b] = parts;
    let rss = format!(
        "<rss><item><pubDate>{a}</pubDate><enclosure url='{b}'/><description>{whole}</description></item></rss>"
    );
    let tva = format!(
        "<TVAMain><ProgramInformation><BasicDescription><Title>{a}</Title><ReleaseDate>{b}</ReleaseDate></BasicDescription></ProgramInformation></TVAMain>"
    );
    let request = |rest: &str| {
        format!(
            "<PPSPTrackerProtocol version='1.0'><PeerID>p</PeerID><UserID>u</UserID><AuthToken>t</AuthToken><TransactionID>1</TransactionID>{rest}</PPSPTrackerProtocol>"
        )
    };
    let report = format!(
        "<Method>STAT_REPORT</Method><Stats><Stat property='ChunkMap'><SwarmID>s</SwarmID><Segment from='{a}' to='{b}'>{whole}</Segment></Stat></Stats>"
    );
    let mut tracker = Tracker::new(1);
    for text in [
        whole,
        &rss,
        &tva,
        &request("<Method>CONNECT</Method>"),
        &request(&report),
        &request(whole),
    ] {
        let feed = syndication::read(text.as_bytes(), &"http://example.org/".parse().unwrap())
            .unwrap_or_default();
        for metadata in
            feed.episodes.into_iter().map(|it| it.metadata).chain(Metadata::read(text.as_bytes()))
        {
            assert_eq!(metadata.clone().tidy(), Ok(metadata));
        }
        let mut limits = Constraints::default();
        let _ = (
            limits.add_environment(text.as_bytes()),
            limits.add_constraints(text.as_bytes()),
            Chunk::named(text),
        );
        let (envelope, request) = Envelope::open(text.as_bytes());
        envelope.answer(
            request.and_then(|it| tracker.handle(&it, [0; 4].into(), Uptime(0))).map(|_| None),
        );
    }
});
