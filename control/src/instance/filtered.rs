//! `show filtered`. RIP never hears of a kernel route that a `redistribute` filter refuses, so those
//! are looked for in the kernel's table, and joined with RIP's a page at a time.

use ipnet::IpNet;
use linux::Family;
use mirror::{Protocol, TableId};
use rip::{FilterKind, Filtered, Metric, NextHop, Subject};

use super::Instance;
use crate::api::Refusal;
use crate::kernel::{Settings, report as kernel};
use crate::speaker::report::{FilteredPage, Selection};
use crate::vrf::Vrf;

pub async fn page(
    instance: &Instance,
    selection: &Selection,
    kind: Option<FilterKind>,
    after: Option<IpNet>,
) -> Result<FilteredPage, Refusal> {
    instance.check_selection(selection).await?;
    let mut found = instance.speaker.filtered(selection, kind, after).await?;
    let (settings, scope) = (instance.settings(), &selection.scope);
    let links = instance.kernel.interfaces();
    let vrf =
        Vrf::meant(selection.vrf.as_deref(), None, &links.borrow()).map_err(Refusal::failed)?;
    let name = vrf.as_ref().map(|it| it.name.as_str());
    let (settings, rip) = (settings.kernel.in_vrf(name), settings.speaker.rip_in(name));
    let mut filters = settings.filters.iter();
    if !scope.has_redistribution(kind) || filters.all(|(_, it)| *it == rip::Filter::default()) {
        return Ok(found);
    }
    let table = (instance.kernel).for_table(vrf.map_or(TableId::MAIN, |it| it.table));
    let within = kernel::RouteFilter {
        prefix: scope.prefix,
        ..Default::default()
    };
    let in_kernel = table.routes(within, after).await?;

    let page = &mut found.page;
    let next = page.next.into_iter().chain(in_kernel.next).min();
    (page.routes).extend((in_kernel.routes.iter()).filter_map(|it| refused(it, settings, &rip)));
    (page.routes).retain(|it| next.is_none_or(|next| it.prefix <= next));
    page.routes.sort_by_key(|it| (it.prefix, it.filter));
    page.next = next;
    Ok(found)
}

fn refused(route: &kernel::Route, settings: &Settings, rip: &rip::Config) -> Option<Filtered> {
    let protocol = Protocol::named(&route.protocol).filter(|&it| it != settings.protocol)?;
    let (_, filter) = settings.filters.iter().find(|it| it.0 == protocol)?;
    let source = match protocol {
        Protocol::BOOT => "static",
        _ => &route.protocol,
    };
    let mut sources = rip.redistribute.iter();
    let wanted = sources.find(|it| it.source == source);
    let (metric, tag) = wanted.map_or((Metric::ONE, 0), |it| (it.metric, it.tag));
    let next_hops = Vec::from_iter(route.next_hops.iter().map(|hop| NextHop {
        // No rule looks at it.
        interface: 0,
        address: (hop.gateway).unwrap_or(Family::of(route.prefix.addr()).unspecified()),
    }));
    let refusal = filter.refusal(Subject {
        next_hops: &next_hops,
        ..Subject::new(route.prefix, tag, metric)
    })?;
    Some(Filtered::redistributed(
        route.prefix,
        source,
        metric,
        tag,
        refusal,
    ))
}
