use anyhow::Result;
use hindcast_node::api;
use hindcast_proto::basics::units::Length;
use reqwest::Method;

use crate::{options::Global, output, session};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Cancel this booking, or skip this episode of a series; what is recorded stays
    #[arg(long, value_name = "ID")]
    cancel: Option<String>,
    /// Cancel it, and delete what it has recorded from every member
    #[arg(long, value_name = "ID", conflicts_with = "cancel")]
    delete: Option<String>,
}

fn describe(it: &api::Recording) -> String {
    let name = format!("{} {}", it.title, it.episode);
    let mut lines = vec![format!("{}  {:9}  {}", it.id, it.state, name.trim_end())];
    lines.push(match it.start_ms {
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
    let copies = if it.safe { "" } else { "; it does not have all its copies yet" };
    lines.extend(
        it.item.as_ref().map(|item| format!("Play it with `hindcast vod watch {item}`{copies}")),
    );
    lines.join("\n  ") + "\n"
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let client = session::running(global)?;
    if let Some(id) = args.cancel.as_ref().or(args.delete.as_ref()) {
        let request = client
            .request(Method::DELETE, &["recordings", id])
            .query(&[("delete", args.delete.is_some())]);
        let ended: api::Recording = client.call(request).await?;
        let verb = if args.delete.is_some() { "Deleted" } else { "Cancelled" };
        let what = if ended.series && ended.id == ended.booking { "the series " } else { "" };
        output::result(
            global,
            &ended,
            format_args!("{verb} {what}\"{}\" on `{}`.", ended.title, ended.channel),
        );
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
