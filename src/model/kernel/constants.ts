/**
 * model/kernel/ has the limits and numbers that the datapaths define.
 *
 * scripts/generate.js writes this file from the C headers. Do not edit it.
 */
export const QS_ANY_DSCP = 255;
export const QS_BEST_EFFORT_ID = 0;
export const QS_BUSY_MS = 250;
export const QS_CLASSES = 32768;
export const QS_CLASS_EXPRESS = 3;
export const QS_CLASS_LANE = 20992;
export const QS_CLASS_MAJOR = 1364393984;
export const QS_CLASS_SHARED = 12288;
export const QS_CLASS_SYSTEM = 2;
export const QS_CLASS_TENANT = 8192;
export const QS_CLASS_VM = 4096;
export const QS_FEEDBACK_MAGIC = '\xd6QS\x01';
export const QS_GENL_NAME = 'qshare';
export const QS_GENL_VERSION = 2;
export const QS_MAP_OVERFILLS = 1;
export const QS_MAX_ADDRESSES = 262144;
export const QS_MAX_ARBITERS = 3;
export const QS_MAX_ARBITRATED = 32;
export const QS_MAX_EXPRESS_BYTES = 4194304;
export const QS_MAX_HOPS = 6;
export const QS_MAX_NAME_LEN = 63;
export const QS_MAX_PEERS = 4096;
export const QS_MAX_RATE_BPS = 4000000000000;
export const QS_MAX_ROUTES = 64;
export const QS_MAX_RULES = 128;
export const QS_MAX_TENANTS = 4096;
export const QS_MAX_UPLINKS = 8;
export const QS_MAX_VMS = 4096;
export const QS_MAX_WEIGHTS = 65536;
export const QS_MIN_RATE_BPS = 1000;
export const QS_NO_INDEX = 65535;
export const QS_PORT_HAS_CLASSES = 2;
export const QS_PORT_METERED = 1;
export const QS_PROBE_DSCP_SHIFT = 16;
export const QS_PROBE_PRIORITY = 3590324224;
export const QS_PROTOCOL_TCP = 6;
export const QS_PROTOCOL_UDP = 17;
export const QS_QDISC_KIND = 'qshare';
export const QS_SCOPE_HOST = 0;
export const QS_SCOPE_INBOUND = 1;
export const QS_SCOPE_PLACES = 3;
export const QS_STEER_ALL_OUTSIDE = 2;
export const QS_STEER_LEARNS_IPS = 1;
export const QS_STRANGE_PLACES = 128;
export const QS_SYSTEM_SLOT = 4096;
export const QS_TAG_BEST_EFFORT = 128;
export const QS_TAG_LIMITED = 64;
export const QS_TIME_SHIFT = 18;
export const QS_VIRTUAL = 2147483648;
export const QS_WEIGHT_IS_CAP = 1;
