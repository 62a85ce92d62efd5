//! sFlow's lines in `show status`.

use control::api::report::Sflow;

use crate::output::units::{age, count};
use crate::output::{Cell, WARNING};

pub fn summary(sflow: &Sflow) -> Vec<(&'static str, Cell)> {
    let packets = match sflow.sampling_rate {
        0 => "no packets".to_owned(),
        rate => format!("1 packet in {rate}"),
    };
    let counters = match sflow.polling_interval_ms / 1000 {
        0 => "no counters".to_owned(),
        seconds => format!("counters every {}", age(seconds)),
    };
    let agent = (sflow.agent_address).map_or(String::new(), |it| format!(", agent {it}"));
    let sent = count(sflow.packet_samples as usize, "packet sample");
    let mut rows = vec![
        ("sFlow", format!("{packets}, {counters}{agent}").into()),
        (
            "",
            format!("{sent} sent, {} lost", sflow.samples_lost).into(),
        ),
    ];
    if let Some(cause) = &sflow.error {
        let warning = format_args!("no packets are sampled: {cause}");
        rows.push(("", Cell::styled(WARNING, warning)));
    }
    for collector in &sflow.collectors {
        let datagrams = count(collector.datagrams as usize, "datagram");
        let line = format!("{datagrams} to {}", collector.address);
        rows.push(match &collector.error {
            Some(cause) => ("", Cell::styled(WARNING, format_args!("{line}: {cause}"))),
            None => ("", line.into()),
        });
    }
    rows
}
