// The answers of the driver's management library for two devices, so that the real dask-cuda and Dask can start.
// Each device is next to one core. With MIG set, each has one instance, and refuses questions about the whole card.
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { SUCCESS = 0, NOT_SUPPORTED = 3, NO_PERMISSION = 4, NOT_FOUND = 6, INSTANCE = 100 };
typedef unsigned long long Bytes;

int nvmlInitWithFlags(unsigned flags) { return SUCCESS; }
int nvmlShutdown(void) { return SUCCESS; }
const char* nvmlErrorString(int code) { return "refused by the stand-in"; }
int nvmlSystemGetDriverVersion(char* text, unsigned size) { return strcpy(text, "580.65.06"), SUCCESS; }
int nvmlDeviceGetCount_v2(unsigned* count) { return *count = 2, SUCCESS; }
int nvmlDeviceGetHandleByIndex_v2(unsigned index, long* handle) { return *handle = index + 1, index < 2 ? SUCCESS : NOT_FOUND; }
int nvmlDeviceGetName(long handle, char* text, unsigned size) { return strcpy(text, "Stand-in A100"), SUCCESS; }
int nvmlDeviceGetUUID(long handle, char* text, unsigned size) { return sprintf(text, "GPU-%ld", handle), SUCCESS; }
int nvmlDeviceGetCpuAffinity(long handle, unsigned size, unsigned long* mask) { return *mask = 1, SUCCESS; }
int nvmlDeviceGetComputeRunningProcesses_v3(long handle, unsigned* count, void* found) { return *count = 0, SUCCESS; }
int nvmlDeviceIsMigDeviceHandle(long handle, unsigned* answer) { return *answer = handle > INSTANCE, SUCCESS; }
int nvmlDeviceGetDeviceHandleFromMigDeviceHandle(long handle, long* parent) { return *parent = handle - INSTANCE, SUCCESS; }

int nvmlDeviceGetHandleByUUID(const char* uuid, long* handle) {
    *handle = atoi(uuid + 4) + (strncmp(uuid, "MIG-", 4) ? 0 : INSTANCE);
    return SUCCESS;
}

int nvmlDeviceGetMigMode(long handle, unsigned* now, unsigned* pending) {
    *now = *pending = 1;
    return getenv("MIG") ? SUCCESS : NOT_SUPPORTED;
}

int nvmlDeviceGetUtilizationRates(long handle, unsigned* rates) {
    rates[0] = rates[1] = 0;
    return getenv("MIG") ? NOT_SUPPORTED : SUCCESS;
}

int nvmlDeviceGetMemoryInfo(long handle, Bytes* total_free_used) {
    total_free_used[0] = total_free_used[1] = 1ULL << 35;
    total_free_used[2] = 0;
    return getenv("MIG") && handle < INSTANCE ? NO_PERMISSION : SUCCESS;
}
