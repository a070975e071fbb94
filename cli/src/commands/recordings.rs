use anyhow::Result;
use hindcast_node::api;
use hindcast_proto::basics::units::Length;
use reqwest::Method;

use crate::{options::Global, output, session};

#[derive(clap::Args)]
#[group(multiple = false)]
pub(crate) struct Args {
    /// Cancel this booking, or skip this episode of a series; what is recorded stays
    #[arg(long, value_name = "ID")]
    cancel: Option<String>,
    /// Cancel it, and delete what it has recorded from every member
    #[arg(long, value_name = "ID")]
    delete: Option<String>,
    /// Undo --cancel or --delete, within 7 days
    #[arg(long, value_name = "ID")]
    restore: Option<String>,
    /// Free the room of a deleted recording now, for good; takes the channel's key
    #[arg(long, value_name = "ID")]
    purge: Option<String>,
}

fn describe(it: &api::Recording) -> String {
    let name = format!("{} {}", it.title, it.episode);
    let mut lines = vec![format!("{}  {:9}  {}", it.id, it.state, name.trim_end())];
    lines.push(match it.start_ms {
        0 if it.removed_by.is_some() => format!("On `{}`", it.channel),
        0 => format!("On `{}`; the guide has no episode yet", it.channel),
        _ => format!("On `{}`, {}", it.channel, output::stretch(it.start_ms, it.end_ms)),
    });
    if it.series {
        let kept =
            it.keep.map(|count| format!(", which keeps its last {count}")).unwrap_or_default();
        lines.push(format!("Of the series {}{kept}", it.booking));
    }
    let gap = |gap: &api::Gap| {
        format!(
            "Lacks {} from {}",
            Length(gap.end_ms.saturating_sub(gap.start_ms)),
            output::time(gap.start_ms)
        )
    };
    lines.extend(it.gaps.iter().filter(|_| it.problem.is_none()).map(gap));
    lines.extend(it.problem.as_ref().map(|why| format!("Failed, as {why}")));
    lines.extend(it.notices.iter().map(|it| format!("Note: {it}")));
    if let (Some(by), Some(until_ms)) = (&it.removed_by, it.restorable_until_ms) {
        lines.push(format!("By {by}"));
        let until = output::time(until_ms);
        lines.push(format!(
            "Undo that with `hindcast recordings --restore {}` until {until}",
            it.id
        ));
    }
    let copies = if it.safe { "" } else { "; it does not have all its copies yet" };
    lines.extend(
        it.item.as_ref().map(|item| format!("Play it with `hindcast vod watch {item}`{copies}")),
    );
    lines.join("\n  ") + "\n"
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let client = session::running(global)?;
    let remove = |id, deletes: bool| {
        client.request(Method::DELETE, &["recordings", id]).query(&[("delete", deletes)])
    };
    let post = |id, step| client.request(Method::POST, &["recordings", id, step]);
    let change = match &args {
        Args { cancel: Some(id), .. } => Some(("Cancelled", remove(id, false))),
        Args { delete: Some(id), .. } => Some(("Deleted", remove(id, true))),
        Args { restore: Some(id), .. } => Some(("Restored", post(id, "restore"))),
        Args { purge: Some(id), .. } => Some(("Purged", post(id, "purge"))),
        _ => None,
    };
    if let Some((verb, request)) = change {
        let it: api::Recording = client.call(request).await?;
        let what = if it.series && it.id == it.booking { "the series " } else { "" };
        let mut text = format!("{verb} {what}\"{}\" on `{}`.", it.title, it.channel);
        if args.cancel.is_some() || args.delete.is_some() {
            text += &format!(" For 7 days, `hindcast recordings --restore {}` undoes that.", it.id);
        } else if it.restorable_until_ms.is_some() {
            text += &format!(
                " It is still {} by another command; restore it again to undo that too.",
                it.state
            );
        }
        output::warn(&it.notices);
        output::result(global, &it, text);
        return Ok(());
    }
    let all: Vec<api::Recording> = client.get(&["recordings"]).await?;
    let text = match &all[..] {
        [] => "No recordings. Book one with `hindcast record CHANNEL --programme TITLE`.".into(),
        all => all.iter().map(describe).collect::<String>(),
    };
    output::result(global, &all, text);
    Ok(())
}
