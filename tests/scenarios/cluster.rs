//! Recorders by name: who is there, who is away, and who is gone for good.

use hindcast_tests::{
    cluster::{Node, list, text},
    feed, wait_until,
};

fn states(node: &Node) -> String {
    list(&node.json("cluster"))
        .iter()
        .map(|it| format!("{} {}, ", text(&it["name"]), text(&it["state"])))
        .collect()
}

#[test]
fn a_dead_recorder_stays_listed_until_it_is_retired_which_starts_repair_and_it_may_come_back() {
    let mut nodes = ["a", "b", "c", "d"]
        .map(|name| Node::started(&format!("--name {name} --grace 5s --settle 1h")));
    let link = nodes[0].import(&feed::long(120), "--ago 30h --window 3d --slice 10s");
    nodes[1..].iter().for_each(|it| drop(it.json(&format!("join {link}"))));
    nodes[0].wait_until_settled(4);
    for node in &nodes {
        wait_until("all names", || states(node) == "a present, b present, c present, d present, ");
    }
    nodes[0].run("retire d").says(1, &["is running", "leave"]);
    nodes[0].run("retire e").says(1, &["no recorder"]);

    nodes[3].kill();
    wait_until("the roster to let it go", || {
        nodes[..3].iter().all(|it| it.channel()["recorders"] == 3)
    });

    nodes[1].stop();
    nodes[1].start();
    wait_until("the others", || states(&nodes[1]).matches("present").count() == 3);
    assert_eq!(states(&nodes[1]), "a present, b present, c present, d away, ");
    assert!(nodes[1].run("cluster").ok().stdout.contains("d: it was last heard"));
    assert!(nodes[0].holders().iter().any(|it| it.len() < 3));

    assert_eq!(nodes[1].json("retire d")["state"], "retired");
    wait_until("repair", || nodes[0].holders().iter().all(|it| it.len() == 3));
    assert_eq!(states(&nodes[2]), "a present, b present, c present, ");
    nodes[3].start();
    wait_until("it to be back", || states(&nodes[0]).ends_with("d present, "));
    nodes[3].json("leave news");
    wait_until("it to have left", || states(&nodes[0]).matches(", ").count() == 3);
}

#[test]
fn a_recorder_learns_nothing_of_channels_that_it_has_no_link_to() {
    let (source, other) = (Node::started(""), Node::started("--name other"));
    other.json(&format!("join {}", source.import(&feed::long(10), "--ago 1m")));
    source.json(&format!("publish bedroom --from http://{}/", source.feed_address()));
    wait_until("a warning", || source.run("cluster").ok().stdout.contains("bedroom"));
    wait_until("both", || {
        list(&other.json("cluster")).iter().filter(|it| it["clock_ahead_ms"].is_i64()).count() == 2
    });
    assert!(!other.json("cluster").to_string().contains("bedroom"));
    Node::new("").run(&format!("node --name {} --check", "n".repeat(49))).says(2, &["name"]);
}
