//! What users type: lengths, sizes, times, links, keys, names, and the URLs of feeds and channels.

#![no_main]

use hindcast_proto::{
    basics::{
        link::Link,
        units::{self, Length, Moment, Rate, Size},
    },
    formats::{
        feed_address::{SrtAddress, UdpAddress},
        timeshift::Target,
    },
    records::{
        access::Ticket,
        channel::{self, KeyFile},
        lineup::{LineupKey, Number},
    },
};
use jiff::tz::TimeZone;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (text, zone) = (hindcast_proto::basics::text::decode(bytes), TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3"));
    let zone = zone.expect("the rule is sound");
    if let Ok(length) = text.parse::<Length>() {
        assert!(
            length.to_string().parse::<Length>().is_ok_and(|it| it.0.abs_diff(length.0) <= 500)
        );
    }
    if let Ok(Moment::At(time_ms)) = Moment::parse(&text, 1_800_000_000_000, &zone) {
        assert!(Moment::parse(&units::spell(time_ms, &zone), 0, &zone).is_ok());
    }
    if let Ok(link) = format!("hindcast://{}{text}", "ab".repeat(32)).parse::<Link>() {
        assert_eq!(link.channel.0, [0xab; 32]);
    }
    let _ = (text.parse::<Link>(), text.parse::<Size>().map(|it| it.to_string()));
    let _ = (format!("hindcast-channel-key:{text}").parse::<KeyFile>(), channel::check_name(&text));
    Target::parse(&text);
    Target::catch_up(
        text.split(' ').next().unwrap_or_default(),
        text.rsplit(' ').next().unwrap_or_default(),
    );
    let _ = (
        text.parse::<Rate>(),
        Ticket::read(hindcast_proto::basics::id::ChannelId([0; 32]), text).is_ok(),
    );
    let _ = format!("hindcast-lineup-key:{text}").parse::<LineupKey>();
    if let Ok(number) = text.parse::<Number>() {
        assert!(number.to_string().parse::<Number>().is_ok_and(|it| it == number));
    }
    let _ = text.parse::<UdpAddress>().map(|it| it.to_string());
    let _ = text.parse::<SrtAddress>().map(|it| it.to_string());
});
