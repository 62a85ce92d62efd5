/* DPDK's rte_fib and rte_fib6 behind a few flat functions. The look-up suite compiles this file
 * when it runs, so that building the workspace never needs DPDK. */

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>

#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_fib.h>
#include <rte_fib6.h>
#include <rte_memory.h>
#include <rte_version.h>

/* Returns DPDK's version, or NULL. Touches no device and no shared file. It takes huge pages from
 * the pool as it needs them, or else `megabytes` of plain memory. */
const char *peer_start(bool huge_pages, int megabytes)
{
	static char plain[16];
	snprintf(plain, sizeof(plain), "-m%d", megabytes);
	char *arguments[] = {
		"bench", "--no-pci", "--no-telemetry", "--force-max-simd-bitwidth=512",
		"--log-level=*:error",
		huge_pages ? "--in-memory" : "--no-shconf",
		huge_pages ? "--single-file-segments" : "--no-huge",
		huge_pages ? "--iova-mode=va" : plain,
	};
	return rte_eal_init(RTE_DIM(arguments), arguments) < 0 ? NULL : rte_version();
}

/* `width` is log2 of a next hop's bytes. Returns NULL when that is too narrow for `groups`. */
void *peer_create(bool v6, uint32_t routes, uint32_t width, uint32_t groups)
{
	struct rte_fib_conf conf = {
		.type = RTE_FIB_DIR24_8,
		.max_routes = routes,
		.dir24_8 = {.nh_sz = width, .num_tbl8 = groups},
	};
	struct rte_fib6_conf conf6 = {
		.type = RTE_FIB6_TRIE,
		.max_routes = routes,
		.trie = {.nh_sz = width, .num_tbl8 = groups},
	};
	if (v6)
		return rte_fib6_create("peer", SOCKET_ID_ANY, &conf6);
	return rte_fib_create("peer", SOCKET_ID_ANY, &conf);
}

int peer_add(bool v6, void *fib, const uint8_t address[16], uint8_t len, uint16_t hop)
{
	if (v6)
		return rte_fib6_add(fib, address, len, hop);
	return rte_fib_add(fib, __builtin_bswap32(*(const unaligned_uint32_t *)address), len, hop);
}

/* Chooses the AVX-512 or the scalar look-up. Fails where the processor lacks the former. */
int peer_select(bool v6, void *fib, bool vector)
{
	if (v6)
		return rte_fib6_select_lookup(fib, vector ? RTE_FIB6_LOOKUP_TRIE_VECTOR_AVX512
							  : RTE_FIB6_LOOKUP_TRIE_SCALAR);
	return rte_fib_select_lookup(fib, vector ? RTE_FIB_LOOKUP_DIR24_8_VECTOR_AVX512
						 : RTE_FIB_LOOKUP_DIR24_8_SCALAR_MACRO);
}

int peer_lookup(bool v6, void *fib, void *addresses, uint64_t *hops, int count)
{
	if (v6)
		return rte_fib6_lookup_bulk(fib, addresses, hops, count);
	return rte_fib_lookup_bulk(fib, addresses, hops, count);
}

void peer_free(bool v6, void *fib)
{
	if (v6)
		rte_fib6_free(fib);
	else
		rte_fib_free(fib);
}
