//! The folder in which a media server finds the recordings.

use std::fs;

use hindcast_tests::{
    cluster::{Node, list, text},
    feed, judge, now_s,
    studio::programme,
    wait_until,
};

#[test]
fn episodes_and_films_appear_whole_follow_keep_and_leave_the_files_of_the_user_alone() {
    let (mut node, at_s) = (Node::new("--library media"), now_s() - 100);
    let root = node.path("media");
    let episode = |number: usize, ending: &str| {
        root.join(format!("Shows/Q&A/Season 02/Q&A - S02E0{number} - Round {number}{ending}"))
    };
    fs::create_dir_all(episode(1, "").parent().unwrap()).unwrap();
    fs::write(episode(1, ".ts"), "mine").unwrap();
    node.start();
    node.import(&feed::tv(40, ""), &format!("--at {at_s}"));
    let show = |it: u64| {
        let inside = format!(
            "<sub-title>Round {}</sub-title><desc>Who &lt;wins&gt;</desc><episode-num system='xmltv_ns'>1.{it}.</episode-num>",
            it + 1
        );
        programme("news", at_s + 10 * it..at_s + 10 * it + 10, "Q&amp;A", &inside)
    };
    let film = programme(
        "news",
        at_s + 30..at_s + 40,
        "Heat",
        "<date>1995</date><category>Film</category>",
    );
    fs::write(node.path("guide.xml"), format!("<tv>{}{film}</tv>", [0, 1, 2].map(show).concat()))
        .unwrap();
    node.json("guide news --from guide.xml");
    node.json("record news --programme Q&A --series");
    let heat = text(&node.json("record news --programme Heat")["id"]);
    let film = || {
        fs::read_dir(root.join("Movies")).ok().and_then(|mut it| Some(it.next()?.unwrap().path()))
    };
    wait_until("the files", || {
        [episode(1, " (2).ts"), episode(2, ".ts"), episode(3, ".ts")].iter().all(|it| it.exists())
            && film().is_some()
    });
    assert_eq!(judge::video(episode(2, ".ts")).len(), 250);
    let nfo = fs::read(episode(2, ".nfo")).unwrap();
    assert_eq!(
        ["plot", "season", "episode"]
            .map(|it| judge::xpath(&nfo, &format!("/episodedetails/{it}"))),
        ["Who <wins>", "2", "2"]
    );
    assert_eq!(
        judge::xpath(&fs::read(root.join("Shows/Q&A/tvshow.nfo")).unwrap(), "/tvshow/title"),
        "Q&A"
    );

    node.stop();
    fs::write(episode(2, ".ts"), "cut by hand").unwrap();
    node.start();
    node.json("record news --programme Q&A --series --keep 1");
    node.json(&format!("recordings --delete {heat}"));
    wait_until("the old ones to go", || {
        !episode(1, " (2).ts").exists() && !episode(2, ".nfo").exists() && film().is_none()
    });
    assert_eq!(
        [1, 2].map(|it| fs::read_to_string(episode(it, ".ts")).unwrap()),
        ["mine", "cut by hand"]
    );
    node.json(&format!("recordings --restore {heat}"));
    wait_until("the film to be back", || {
        film().is_some_and(|it| fs::read_dir(it).unwrap().count() == 2)
    });
    assert!(episode(3, ".ts").exists() && list(&node.status()["warnings"]).is_empty());
}
