/* The XDP programs that ripwire is measured against. The benchmark compiles this file when it
 * runs. */

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/ip.h>
#include <linux/ipv6.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define AF_INET 2
#define AF_INET6 10

/* The loader sets these: where the ceiling sends every frame, and with which MAC addresses. */
const volatile __u32 egress = 1;
const volatile __u32 macs[3] = {1};

/* By index, as in ripwire. The kernel reaches a device faster through a map than by bpf_redirect. */
struct {
	__uint(type, BPF_MAP_TYPE_DEVMAP_HASH);
	__uint(max_entries, 64);
	__type(key, __u32);
	__type(value, __u32);
} ports SEC(".maps");

/* The least that forwarding can be: it does not even read the IP header. */
SEC("xdp")
int ceiling(struct xdp_md *frame)
{
	__u32 *words = (void *)(long)frame->data;

	if ((void *)(words + 3) > (void *)(long)frame->data_end)
		return XDP_DROP;
	words[0] = macs[0];
	words[1] = macs[1];
	words[2] = macs[2];
	return bpf_redirect_map(&ports, egress, XDP_DROP);
}

/* The least that dropping can be. */
SEC("xdp")
int drop(struct xdp_md *frame)
{
	return XDP_DROP;
}

/* Asks the kernel's table by its quickest way, which skips the policy rules. */
SEC("xdp")
int fib_lookup(struct xdp_md *frame)
{
	struct ethhdr *ethernet = (void *)(long)frame->data;
	struct iphdr *v4 = (void *)(ethernet + 1);
	struct ipv6hdr *v6 = (void *)(ethernet + 1);
	struct bpf_fib_lookup route = {.ifindex = frame->ingress_ifindex};

	if ((void *)(v6 + 1) > (void *)(long)frame->data_end)
		return XDP_PASS;
	if (ethernet->h_proto == bpf_htons(ETH_P_IP) && v4->ihl == 5 && v4->ttl > 1) {
		route.family = AF_INET;
		route.tot_len = bpf_ntohs(v4->tot_len);
		route.ipv4_src = v4->saddr;
		route.ipv4_dst = v4->daddr;
	} else if (ethernet->h_proto == bpf_htons(ETH_P_IPV6) && v6->hop_limit > 1) {
		route.family = AF_INET6;
		route.tot_len = bpf_ntohs(v6->payload_len) + sizeof(*v6);
		__builtin_memcpy(route.ipv6_src, &v6->saddr, sizeof(v6->saddr));
		__builtin_memcpy(route.ipv6_dst, &v6->daddr, sizeof(v6->daddr));
	} else {
		return XDP_PASS;
	}
	if (bpf_fib_lookup(frame, &route, sizeof(route), BPF_FIB_LOOKUP_DIRECT) != BPF_FIB_LKUP_RET_SUCCESS)
		return XDP_PASS;

	if (ethernet->h_proto == bpf_htons(ETH_P_IP)) {
		__u32 sum = v4->check + bpf_htons(0x0100);

		v4->check = sum + (sum >= 0xffff);
		v4->ttl--;
	} else {
		v6->hop_limit--;
	}
	__builtin_memcpy(ethernet->h_dest, route.dmac, ETH_ALEN);
	__builtin_memcpy(ethernet->h_source, route.smac, ETH_ALEN);
	return bpf_redirect_map(&ports, route.ifindex, XDP_PASS);
}

/* The kernel lends bpf_fib_lookup only to programs under a licence like this. */
char licence[] SEC("license") = "Dual MIT/GPL";
