use std::{
    fs::File,
    io::{BufRead, BufReader, Read},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, bail};
use hindcast_proto::{
    basics::{id::ChannelId, link::Link, spans::Span},
    records::proof::{Entry, LINE_BYTES, Testimony},
};
use serde_json::json;

use crate::{Exit, options::Global, output};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A clip from `replay --proof`, with its FILE.proof beside it
    file: PathBuf,
    /// Fail unless this channel has signed it: its whole id, or a link
    #[arg(long, value_name = "ID", value_parser = id)]
    channel: Option<ChannelId>,
}

fn id(text: &str) -> Result<ChannelId, &'static str> {
    let id = text.trim().parse().ok().or_else(|| Some(text.parse::<Link>().ok()?.channel));
    id.ok_or("anybody can give a channel any name, so give its whole id or a link")
}

pub(super) fn proof_of(clip: &Path) -> PathBuf {
    clip.with_added_extension("proof")
}

fn testify(path: &Path) -> Result<Testimony> {
    let open =
        |path: &Path| File::open(path).with_context(|| format!("cannot read {}", path.display()));
    let (mut clip, mut proof) = (open(path)?, BufReader::new(open(&proof_of(path))?));
    let (mut testimony, mut offset) = (None::<Testimony>, 0);
    for number in 1.. {
        let (mut line, mut video) = (Vec::new(), Vec::new());
        if proof.by_ref().take(LINE_BYTES as u64).read_until(b'\n', &mut line)? == 0 {
            break;
        }
        let line = hindcast_proto::basics::text::decode(&line);
        if line.trim().is_empty() {
            continue;
        }
        let wrong = |why| anyhow!("line {number} of its proof is wrong: {why}");
        let entry = Entry::parse(&line).ok_or(wrong("it cannot be read"))?;
        let Some(testimony) = &mut testimony else {
            testimony = Some(Testimony::begin(entry).map_err(wrong)?);
            continue;
        };
        let Some(header) = testimony.hear(entry).map_err(wrong)? else { continue };
        clip.by_ref().take(header.size.into()).read_to_end(&mut video)?;
        let time = output::time(header.start_ms);
        if video.len() < header.size as usize {
            bail!("it ends early, within the segment of {time}");
        } else if !header.matches(&video) {
            bail!(
                "its bytes {offset} to {} are not the segment that was signed for {time}",
                offset + video.len()
            );
        }
        offset += video.len();
    }
    if clip.read(&mut [0])? > 0 {
        bail!("nothing from byte {offset} on is signed");
    }
    testimony.filter(|it| it.segments > 0).context("its proof has no video")
}

pub(super) fn run(global: &Global, Args { file, channel }: &Args) -> Result<()> {
    let file = &if file.extension().is_some_and(|it| it == "proof") {
        file.with_extension("")
    } else {
        file.clone()
    };
    let it = testify(file).map_err(|why| anyhow!("{} is not verified: {why:#}", file.display()))?;
    let (id, name, span) = (it.channel.id(), it.channel.name(), it.span());
    if channel.is_some_and(|wanted| wanted != id) {
        bail!(
            "{} is not verified: another channel has signed it, which is {id} and calls itself `{name}`",
            file.display()
        );
    }
    let stretch = |it: &Span| output::stretch(it.start, it.end);
    let mut lines = vec![
        format!("Every byte of {} is as the channel signed it.", file.display()),
        format!("Channel   {name}, {id}"),
        format!("Time      {}", stretch(&span)),
    ];
    let kinds = [("Imported", &it.imported), ("Gap", &it.gaps), ("Left out", &it.left_out)];
    lines.extend(
        kinds
            .iter()
            .flat_map(|(kind, all)| all.iter().map(move |it| format!("{kind:10}{}", stretch(it)))),
    );
    lines.extend(it.erasures().map(|it| {
        format!("Erased    {}, on {}: {}", stretch(&it.span), output::time(it.at_ms), it.reason)
    }));
    lines.extend((lines.len() == 3).then(|| "It was recorded live, with no gap.".into()));
    lines.extend(channel.is_none().then(|| {
        "Anybody can give a channel that name. To be sure of it, give its id with --channel.".into()
    }));
    let spans = |all: &[Span]| {
        Vec::from_iter(all.iter().map(|it| json!({ "start_ms": it.start, "end_ms": it.end })))
    };
    let erased = it.erasures().map(|it| json!({ "start_ms": it.span.start, "end_ms": it.span.end, "time_ms": it.at_ms, "reason": it.reason }));
    let summary = json!({
        "channel": name, "channel_id": id.to_string(), "start_ms": span.start, "end_ms": span.end, "segments": it.segments,
        "imported": spans(&it.imported), "gaps": spans(&it.gaps), "left_out": spans(&it.left_out), "erased": Vec::from_iter(erased),
    });
    output::result(global, &summary, lines.join("\n"));
    if !it.left_out.is_empty() {
        bail!(Exit::InPart("the channel has signed video that this clip leaves out".into()));
    }
    Ok(())
}
