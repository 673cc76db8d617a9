// The answers of the driver's management library for two devices, so that the real dask-cuda can start.
#include <stdio.h>
#include <string.h>

enum { SUCCESS = 0, NOT_SUPPORTED = 3 };
typedef unsigned long long Bytes;

int nvmlInitWithFlags(unsigned flags) { return SUCCESS; }
int nvmlShutdown(void) { return SUCCESS; }
const char* nvmlErrorString(int code) { return "not supported by the stand-in"; }
int nvmlSystemGetDriverVersion(char* text, unsigned size) { return strcpy(text, "580.65.06"), SUCCESS; }
int nvmlDeviceGetCount_v2(unsigned* count) { return *count = 2, SUCCESS; }
int nvmlDeviceGetHandleByIndex_v2(unsigned index, long* handle) { return *handle = index + 1, SUCCESS; }
int nvmlDeviceGetName(long handle, char* text, unsigned size) { return strcpy(text, "Stand-in A100"), SUCCESS; }
int nvmlDeviceGetUUID(long handle, char* text, unsigned size) { return sprintf(text, "GPU-%ld", handle), SUCCESS; }
int nvmlDeviceGetMigMode(long handle, unsigned* now, unsigned* pending) { return NOT_SUPPORTED; }
int nvmlDeviceGetCpuAffinity(long handle, unsigned size, unsigned long* mask) { return *mask = ~0UL, SUCCESS; }
int nvmlDeviceGetUtilizationRates(long handle, unsigned* rates) { return rates[0] = rates[1] = 0, SUCCESS; }
int nvmlDeviceGetComputeRunningProcesses_v3(long handle, unsigned* count, void* found) { return *count = 0, SUCCESS; }

int nvmlDeviceGetMemoryInfo(long handle, Bytes* total_free_used) {
    total_free_used[0] = total_free_used[1] = 1ULL << 35;
    total_free_used[2] = 0;
    return SUCCESS;
}
