use anyhow::{Result, bail};
use hindcast_node::api;
use reqwest::Method;

use crate::{
    Exit,
    client::Client,
    options::{Global, Stretch},
    output,
    session::Session,
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A name, an id or a link
    channel: String,
    #[command(flatten)]
    stretch: Stretch,
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let (path, stretch) = (["channels", &args.channel, "loudness"], args.stretch.request()?);
    let ask = async |client: &Client| {
        client.call(client.stream(Method::GET, &path).query(&stretch)).await
    };
    let it: api::Loudness = Session::ask(global, &args.channel, ask).await?;
    let level = |it: Option<f64>, unit| it.map_or("silent".into(), |it| format!("{it:.1} {unit}"));
    let (integrated, peak) = (level(it.integrated_lufs, "LUFS"), level(it.true_peak_dbtp, "dBTP"));
    output::result(
        global,
        &it,
        format!("Integrated  {integrated}\nRange       {:.1} LU\nTrue peak   {peak}", it.range_lu),
    );
    if let Some(why) = output::uncovered(&it.uncovered) {
        bail!(Exit::InPart(why));
    }
    Ok(())
}
