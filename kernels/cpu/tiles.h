// Groups neighbouring blocks into tiles, and lists each tile's distinct pairs of points once.
#pragma once

#include <algorithm>

#include "engine.h"

constexpr int TILE_BLOCKS = 256;  // More share more, but their covariances leave the cache.

// False if the pairs are too many to number in 16 bits.
inline bool list_pairs(const int32_t* index, int size, int lanes, Tile& tile) {
    const int count = tile.blocks.size(), pairs = size * (size + 1) / 2;
    std::vector<std::pair<int32_t, int>> uses;  // a point, and where in the tile's blocks it stands
    for (int b = 0; b < count; ++b)
        for (int i = 0; i < size; ++i) uses.emplace_back(index[(int64_t)tile.blocks[b] * size + i], b * size + i);
    std::sort(uses.begin(), uses.end());
    std::vector<int> local(uses.size());
    for (const auto& [point, place] : uses) {
        if (tile.points.empty() || tile.points.back() != point) tile.points.push_back(point);
        local[place] = tile.points.size() - 1;
    }
    // Pairs 0 to lanes - 1 are spare. Lanes without a block use pair 0.
    tile.partners.assign(lanes, 0);
    tile.slots.assign((count + lanes - 1) / lanes * lanes * pairs, 0);
    tile.first_pair.assign(1, lanes);
    std::vector<int> latest(tile.points.size(), -1);
    auto use = uses.begin();
    for (size_t own = 0; own < tile.points.size(); ++own) {
        for (; use != uses.end() && use->first == tile.points[own]; ++use) {
            const int b = use->second / size, i = use->second % size;
            uint16_t* slots = tile.slots.data() + (b / lanes * pairs + i * (i + 1) / 2) * lanes + b % lanes;
            for (int j = 0; j <= i; ++j) {
                const int other = local[b * size + j];
                if (latest[other] < tile.first_pair.back()) latest[other] = tile.partners.size(), tile.partners.push_back(other);
                slots[j * lanes] = latest[other];
            }
        }
        while (tile.partners.size() % lanes) tile.partners.push_back(own);
        if (tile.partners.size() > UINT16_MAX) return false;
        tile.first_pair.push_back(tile.partners.size());
    }
    return true;
}

// `tour` lists `count` blocks so that neighbours follow each other. Blocks hold at most 128 points.
inline void add_tiles(const int32_t* index, int size, int lanes, const int32_t* tour, int64_t count, std::vector<Tile>& tiles) {
    for (int64_t first = 0, step = TILE_BLOCKS; first < count;) {
        Tile tile;
        tile.blocks.assign(tour + first, tour + std::min(count, first + step));
        if (list_pairs(index, size, lanes, tile)) {
            first += step;
            step = std::min<int64_t>(TILE_BLOCKS, tile.partners.size() < UINT16_MAX / 2 ? 2 * step : step);
            tiles.push_back(std::move(tile));
        } else {
            step /= 2;
        }
    }
}
