import { Controller, Get, Module, Param, Query } from '@nestjs/common';
import { ApiOkResponse, ApiOperation, ApiTags } from '@nestjs/swagger';

import { PageQuery } from '../http/paging.js';
import { BackupsService } from './backups.service.js';
import { BackupPageDto, ClusterDto, ClusterPageDto } from './cluster.dto.js';
import { ClustersService } from './clusters.service.js';

@ApiTags('clusters')
@Controller('v1/clusters')
class ClustersController {
  constructor(
    private readonly clusters: ClustersService,
    private readonly backups: BackupsService,
  ) {}

  @Get()
  @ApiOperation({ summary: 'List the clusters, by name' })
  @ApiOkResponse({ type: ClusterPageDto })
  list(@Query() query: PageQuery): Promise<ClusterPageDto> {
    return this.clusters.list(query);
  }

  @Get(':name')
  @ApiOperation({ summary: 'Show a cluster' })
  @ApiOkResponse({ type: ClusterDto })
  get(@Param('name') name: string): Promise<ClusterDto> {
    return this.clusters.get(name);
  }

  @Get(':name/backups')
  @ApiOperation({ summary: "List a cluster's backups, newest first" })
  @ApiOkResponse({ type: BackupPageDto })
  async listBackups(
    @Param('name') name: string,
    @Query() query: PageQuery,
  ): Promise<BackupPageDto> {
    return this.backups.list((await this.clusters.get(name)).name, query);
  }
}

@Module({
  controllers: [ClustersController],
  providers: [ClustersService, BackupsService],
  exports: [ClustersService, BackupsService],
})
export class ClustersModule {}
