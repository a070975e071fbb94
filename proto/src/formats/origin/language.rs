//! Languages as MPEG-TS names them, in the three letters of ISO 639-2.

/// Each two-letter code of ISO 639-1 that broadcasters use, and then its three letters.
const CODES: &str = "afafr amamh arara azaze bebel bgbul bnben bsbos cacat csces cycym dadan dedeu \
    elell eneng esspa etest eueus fafas fifin fofao frfra gagle gdgla glglg guguj hahau heheb hihin \
    hrhrv huhun hyhye idind isisl itita jajpn kakat kkkaz kmkhm knkan kokor kukur kykir lbltz lolao \
    ltlit lvlav mimri mkmkd mlmal mnmon mrmar msmsa mtmlt mymya nbnob nenep nlnld nnnno nonor papan \
    plpol pspus ptpor roron rurus sisin skslk slslv sosom sqsqi srsrp svswe swswa tatam tetel tgtgk \
    ththa tktuk tltgl trtur ukukr ururd uzuzb vivie xhxho yoyor zhzho zuzul";

/// From a tag such as `de` or `pt-BR`.
pub fn code(tag: &str) -> Option<[u8; 3]> {
    let first = tag.split(['-', '_']).next()?.to_ascii_lowercase();
    let three = match first.len() {
        2 => CODES.split(' ').find_map(|it| it.strip_prefix(&*first))?,
        _ => &first,
    };
    three.as_bytes().try_into().ok().filter(|it: &[u8; 3]| it.iter().all(u8::is_ascii_lowercase))
}

/// The second code that ISO 639-2 has for some languages, and then their two letters.
const BIBLIOGRAPHIC: &str = "albsq armhy baqeu burmy chizh czecs dutnl frefr geoka gerde greel iceis macmk \
    maomi mayms perfa rumro slosk welcy";

/// The tag that browsers know a language by, from three lower-case letters.
pub fn tag(code: [u8; 3]) -> String {
    let three = code.escape_ascii().to_string();
    let two = CODES.split(' ').find_map(|it| it.strip_suffix(&*three));
    two.or_else(|| BIBLIOGRAPHIC.split(' ').find_map(|it| it.strip_prefix(&*three)))
        .unwrap_or(&three)
        .into()
}
